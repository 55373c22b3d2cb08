"""NIfTI, through nibabel."""

import gzip
import io
import math
import os
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from .failures import Refusal
from .geometry import Geometry, affine_from
from .image import Contents, Header, Index, Packing, Planes, blocks, header_of
from .pixels import ClosedBetweenReads
from .units import MILLIMETRES
from .unpacking import check_claim

LONGEST_AXIS = 32_767  # of NIfTI-1, which more programs read than NIfTI-2

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_REVERSED = [2, 1, 0, 3]
_LENGTH_BITS, _TIME_BITS = 0x07, 0x38  # of xyzt_units
_LENGTH_CODES = {"m": 1, "mm": 2, "µm": 3, None: 0}
_LENGTHS = {code: unit for unit, code in _LENGTH_CODES.items()}
_SECONDS = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}  # the other codes are for spectra
_SAME_PLACE = 0.01  # in pixels; a qform's quaternion is in single precision
_IGNORED = ("toffset", "slice_duration", "cal_min", "cal_max")
_SCANNER = 1


def open_file(path: Path) -> Contents:
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    proxy, colours = image.dataobj, image.get_data_dtype().names
    if not isinstance(image, nibabel.AnalyzeImage) or len(image.shape) > (4 if colours else 5):
        raise Refusal(f"it holds an array of shape {image.shape}, which is no image")
    shape, axes = image.shape[::-1], "xyztc"[: len(image.shape)][::-1]
    dtype = image.get_data_dtype() if (proxy.slope, proxy.inter) == (1, 0) else np.float64
    if colours:
        shape, axes, dtype = (*shape, len(colours)), axes + "c", np.uint8
    check_whole = cache(lambda: _check_whole(image.dataobj))
    name, packing = str(proxy.file_like), None
    if not name.lower().endswith(".gz"):
        check_whole()
    else:  # each frame goes on where the last one ended
        check_claim(math.prod(proxy.shape) * proxy.dtype.itemsize, os.path.getsize(name))
        packing = Packing(1, is_stream=True)
        stream = gzip.GzipFile(fileobj=io.BufferedReader(ClosedBetweenReads(Path(name)), 1 << 20))
        layout = proxy.shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter
        proxy = type(proxy)(stream, layout, mmap=False)

    def load(index: Index) -> np.ndarray:
        check_whole()
        values = np.asarray(proxy[index[: len(image.shape)][::-1]]).T
        return structured_to_unstructured(values)[..., index[-1]] if colours else values

    header = replace(_header(image, shape, axes, dtype), colour=bool(colours), alpha=len(colours or ()) == 4)
    files = [Path(str(holder.filename)) for holder in image.file_map.values()]
    return Contents(header, load, [file for file in files if file.exists()], packing)


def _header(image: Any, shape: tuple[int, ...], axes: str, dtype: Any) -> Header:
    fields = image.header
    is_nifti = "sform_code" in fields  # and not Analyze, its ancestor
    code = int(fields["sform_code"] or fields["qform_code"]) if is_nifti else 0
    units = int(fields["xyzt_units"]) if is_nifti else _LENGTH_CODES["mm"]
    # Without a code the file has no orientation, and ITK's choice is the one that other outputs share.
    affine = (_RAS_TO_LPS @ image.affine)[:, _REVERSED] if code else affine_from(fields.get_zooms()[:3])
    space = f"nifti:{code}" if code else ""
    unit = _LENGTHS.get(units & _LENGTH_BITS)
    header = header_of(shape, axes, dtype, affine, unit=unit, scaled=True, placed=bool(code), space=space)
    notes = list[str]()
    qform = _qform(fields, header.geometry, notes) if is_nifti else None
    seconds = float(fields["pixdim"][4]) * _SECONDS.get(units & _TIME_BITS, 0) if "t" in axes else 0
    if header.frames > 1 and units & _TIME_BITS not in _SECONDS:
        notes.append("Its fourth axis is a spectrum, and was read as time.")
    if not is_nifti:
        notes.append("It is Analyze, whose orientation and origin were ignored.")
    return replace(
        header,
        geometry=replace(header.geometry, qform=qform),
        seconds_per_frame=seconds if 0 < seconds < math.inf else None,
        notes=tuple(notes),
        ignored=tuple(name for name in _IGNORED if is_nifti and fields[name]),
        details={
            "intent": int(fields["intent_code"]) if is_nifti else 0,
            "intent_name": fields["intent_name"].item().decode("latin-1") if is_nifti else "",
            "intent_p1": float(fields["intent_p1"]) if is_nifti else 0.0,
            "description": fields["descrip"].item().decode("latin-1"),
        },
    )


def _qform(fields: Any, geometry: Geometry, notes: list[str]) -> tuple[int, np.ndarray] | None:
    """`Geometry.qform`, if the file has both forms and they differ in place or in meaning."""
    code = int(fields["qform_code"])
    if not code or not fields["sform_code"]:
        return None
    try:
        change = (_RAS_TO_LPS @ fields.get_qform())[:, _REVERSED] @ np.linalg.inv(geometry.affine)
    except Exception:  # nibabel's own type, or ValueError: the quaternion or a pixel size is not valid
        return None
    if not np.isfinite(change).all():
        return None
    corners = np.array(list(product(*((0, size) for size in geometry.shape), [1]))) @ geometry.affine.T
    if np.abs(corners @ change.T - corners).max() <= _SAME_PLACE * geometry.steps.min():
        return None if code == fields["sform_code"] else (code, np.eye(4))
    notes.append("Its sform and qform differ. The sform was used; ITK and ANTs may use the qform.")
    return code, change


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
    with (
        path.open("wb") as raw,
        _compressed(raw) if path.suffix.lower() == ".gz" else nullcontext(raw) as file,
    ):
        fields.write_to(file)
        file.write(bytes(fields.get_data_offset() - file.tell()))
        for channel in range(header.channels):
            one = replace(header, channels=1, dtype=fields.get_data_dtype())
            for _, block in blocks(one, "tzyx", lambda t, _, z, c=channel: planes(t, c, z)):  # type: ignore[misc]
                file.write(block.data)


def _compressed(file: BinaryIO) -> Any:
    try:
        from isal import igzip  # several times faster, which counts for the field of a volume
    except ImportError:
        return gzip.open(file, "wb", compresslevel=1)
    return igzip.open(file, "wb", compresslevel=1)


def _fields(header: Header) -> Any:
    import nibabel

    geometry = header.geometry
    if geometry.unit is not None and geometry.unit not in _LENGTH_CODES:
        geometry = geometry.in_unit("mm" if MILLIMETRES[geometry.unit] > 1 else "µm")
    ndim = max("xyztc".index(axis) for axis in header.axes) + 1
    shape = [header.sizes[axis] for axis in "xyztc"[:ndim]]
    fields: Any = nibabel.Nifti1Header() if max(shape) <= LONGEST_AXIS else nibabel.Nifti2Header()
    fields.set_data_shape(shape)
    fields.set_data_dtype(np.float32 if header.dtype == np.float16 else header.dtype)
    fields.set_data_offset(fields.single_vox_offset)
    fields.set_slope_inter(1, 0)
    affine = _RAS_TO_LPS @ geometry.affine[:, _REVERSED]
    code = int(geometry.space.removeprefix("nifti:")) if geometry.space.startswith("nifti:") else _SCANNER
    qform_code, change = geometry.qform or (code, np.eye(4))
    fields.set_qform(_RAS_TO_LPS @ change @ geometry.affine[:, _REVERSED], qform_code)
    fields.set_sform(affine, code)
    fields.set_xyzt_units(_LENGTH_CODES[geometry.unit], "sec" if header.seconds_per_frame else "unknown")
    fields["pixdim"][4] = header.seconds_per_frame or 1
    if "c" in header.axes:
        fields.set_intent("vector")
    fields["descrip"] = header.details.get("description", "").encode("latin-1")
    return fields
