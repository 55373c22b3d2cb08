"""NIfTI, through nibabel."""

import gzip
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from .geometry import affine_from
from .image import Header, Index, Planes, Refusal, header_of
from .units import UNIT_NAMES, unit_symbol

LONGEST_AXIS = 32_767  # of NIfTI-1, which more programs read than NIfTI-2

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_REVERSED = [2, 1, 0, 3]
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_UNITS = {"m": UNIT_NAMES["m"], "mm": "mm", "µm": "micron", None: "unknown"}
_SCANNER = 1


def open_file(path: Path) -> tuple[Header, Callable[[Index], np.ndarray]]:
    import nibabel

    image: Any = nibabel.load(path, mmap=False, keep_file_open=path.suffix.lower() == ".gz")
    proxy, colours = image.dataobj, image.get_data_dtype().names
    if not isinstance(image, nibabel.AnalyzeImage) or len(image.shape) > (4 if colours else 5):
        raise Refusal(f"it holds an array of shape {image.shape}, which is no image")
    shape, axes = image.shape[::-1], "xyztc"[: len(image.shape)][::-1]
    dtype = image.get_data_dtype() if (proxy.slope, proxy.inter) == (1, 0) else np.float64
    if colours:
        shape, axes, dtype = (*shape, len(colours)), axes + "c", np.uint8
    check_whole = cache(lambda: _check_whole(proxy))

    def load(index: Index) -> np.ndarray:
        check_whole()
        values = np.asarray(proxy[index[: len(image.shape)][::-1]]).T
        return structured_to_unstructured(values) if colours else values

    header = _header(image, shape, axes, dtype)
    return replace(header, colour=bool(colours), alpha=len(colours or ()) == 4), load


def _header(image: Any, shape: tuple[int, ...], axes: str, dtype: Any) -> Header:
    fields = image.header
    is_nifti = "sform_code" in fields  # and not Analyze, its ancestor
    code = int(fields["sform_code"] or fields["qform_code"]) if is_nifti else 0
    length, time = fields.get_xyzt_units() if is_nifti else ("mm", "unknown")
    # Without a code the file has no orientation, and ITK's choice is the one that other outputs share.
    affine = (_RAS_TO_LPS @ image.affine)[:, _REVERSED] if code else affine_from(fields.get_zooms()[:3])
    space = f"nifti:{code}" if code else ""
    header = header_of(
        shape, axes, dtype, affine, unit=unit_symbol(length), scaled=True, placed=bool(code), space=space
    )
    return replace(
        header,
        seconds_per_frame=float(fields["pixdim"][4]) * _SECONDS.get(time, 1.0) if "t" in axes else None,
        details={
            "intent": int(fields["intent_code"]) if is_nifti else 0,
            "intent_name": fields["intent_name"].item().decode("latin-1") if is_nifti else "",
            "intent_p1": float(fields["intent_p1"]) if is_nifti else 0.0,
            "description": fields["descrip"].item().decode("latin-1"),
        },
    )


def _check_whole(proxy: Any) -> None:
    """Reading frames alone would never reach the checksum at the end of a compressed file."""
    name = str(proxy.file_like)
    with gzip.open(name) if name.lower().endswith(".gz") else open(name, "rb") as file:
        size = file.seek(0, os.SEEK_END)
    if size < (needed := proxy.offset + math.prod(proxy.shape) * proxy.dtype.itemsize):
        raise Refusal(f"it is truncated, to {size:,} of {needed:,} bytes")


def write(path: Path, header: Header, planes: Planes) -> None:
    """Plane by plane, since nibabel's own writer wants the whole array in memory."""
    fields = _fields(header)
    with _compressed(path) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        fields.write_to(file)
        file.write(bytes(fields.get_data_offset() - file.tell()))
        for channel, frame, plane in np.ndindex(header.channels, header.frames, header.geometry.shape[0]):
            file.write(np.ascontiguousarray(planes(frame, channel, plane), fields.get_data_dtype()).data)


def _compressed(path: Path) -> Any:
    try:
        from isal import igzip  # several times faster, which counts for the field of a volume
    except ImportError:
        return gzip.open(path, "wb", compresslevel=1)
    return igzip.open(path, "wb", compresslevel=1)


def _fields(header: Header) -> Any:
    import nibabel

    geometry = header.geometry if header.geometry.unit in _UNITS else header.geometry.in_unit("µm")
    ndim = max("xyztc".index(axis) for axis in header.axes) + 1
    shape = [header.sizes[axis] for axis in "xyztc"[:ndim]]
    fields: Any = nibabel.Nifti1Header() if max(shape) <= LONGEST_AXIS else nibabel.Nifti2Header()
    fields.set_data_shape(shape)
    fields.set_data_dtype(np.float32 if header.dtype == np.float16 else header.dtype)
    fields.set_data_offset(fields.single_vox_offset)
    fields.set_slope_inter(1, 0)
    affine = _RAS_TO_LPS @ geometry.affine[:, _REVERSED]
    code = int(geometry.space.removeprefix("nifti:")) if geometry.space.startswith("nifti:") else _SCANNER
    fields.set_qform(affine, code)
    fields.set_sform(affine, code)
    fields.set_xyzt_units(_UNITS[geometry.unit], "sec" if header.seconds_per_frame else "unknown")
    fields["pixdim"][4] = header.seconds_per_frame or 1
    if "c" in header.axes:
        fields.set_intent("vector")
    fields["descrip"] = header.details.get("description", "").encode("latin-1")
    return fields
