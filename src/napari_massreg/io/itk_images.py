"""MetaImage and NRRD through SimpleITK, and the geometry that ITK sees in any file."""

import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .geometry import Geometry, affine_from
from .image import Header, Image, Index, Planes, Refusal, header_of

_READERS = {".mha": "MetaImageIO", ".mhd": "MetaImageIO", ".nrrd": "NrrdImageIO", ".nhdr": "NrrdImageIO"}
_LONGEST_HEADER = 65_536
_SLICER_SEQUENCE = re.compile(r"axis \d index type")
_LAST_SIZE = re.compile(rb"^((?:DimSize =|sizes:).* )2(\r?)$", re.MULTILINE)


def open_file(path: Path) -> tuple[Header, Callable[[Index], np.ndarray]]:
    import SimpleITK as sitk

    reader = _informed_reader(path)
    size, channels = reader.GetSize(), reader.GetNumberOfComponents()
    if len(size) > 4:
        raise Refusal(f"it has {len(size)} dimensions, and at most 4 are read")
    is_sequence = len(size) < 4 and any(map(_SLICER_SEQUENCE.fullmatch, reader.GetMetaDataKeys()))
    axes = "xyzt"[: len(size)][::-1] + ("t" if is_sequence else "c") * (channels > 1)
    dtype = sitk.GetArrayViewFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    shape = (*size[::-1], channels)[: len(axes)]
    header = header_of(shape, axes, dtype, _affine(reader), unit="mm", scaled=True, placed=True)
    colour = header.channels in (3, 4) and dtype == np.uint8
    streams = _can_stream(path)

    @cache
    def whole() -> Any:
        with quiet():
            return _informed_reader(path).Execute()

    def load(index: Index) -> np.ndarray:
        if not streams or isinstance(index[0], slice):
            return np.array(sitk.GetArrayViewFromImage(whole())[index])
        part = _informed_reader(path)
        part.SetExtractIndex([0] * (len(size) - 1) + [index[0]])
        part.SetExtractSize([*size[:-1], 1])
        with quiet():
            return sitk.GetArrayFromImage(part.Execute())[(0, *index[1:])]

    return replace(
        header,
        colour=colour,
        alpha=colour and channels == 4,
        seconds_per_frame=reader.GetSpacing()[3] if len(size) == 4 else None,
    ), load


def geometry_in_itk(image: Image) -> Geometry:
    """The grid as ITK reads it. It takes a picture's dpi for its pixel size, and knows no OME or shear."""
    own = image.header.geometry.in_unit("mm")
    if image.suffix in _READERS:
        return without_shear(own)
    try:
        reader = None if image.suffix == ".dcm" else _informed_reader(image.path)
    except (ImportError, RuntimeError):
        reader = None
    if reader is None or reader.GetSize()[:2] != own.shape[:0:-1]:
        return replace(without_shear(own), unit="mm")
    has_z = own.shape[0] > 1 or (own.has_z and reader.GetDimension() > 2)
    return replace(own, affine=_affine(reader), has_z=has_z, unit="mm", scaled=True, placed=True)


def write(path: Path, header: Header, planes: Planes) -> None:
    """SimpleITK cannot write piecewise, so it writes the first two layers, and the rest is appended."""
    import SimpleITK as sitk

    depth = header.geometry.shape[0]
    sizes = [header.frames, depth][0 if "t" in header.axes else 1 if header.geometry.has_z else 2 :]
    dtype = np.float32 if header.dtype == np.float16 else header.dtype

    def plane(number: int) -> np.ndarray:
        frame, z = divmod(number, depth)
        return np.stack([planes(frame, c, z) for c in range(header.channels)], axis=-1).astype(dtype)

    count, first_sizes = header.frames * depth, [min(size, 2) for size in sizes[:1]] + sizes[1:]
    first_count = int(np.prod(first_sizes))
    first = np.stack([plane(number) for number in range(first_count)])
    first = first.reshape(*first_sizes, *first.shape[1 : 4 if header.channels > 1 else 3])
    image = sitk.GetImageFromArray(first, isVector=header.channels > 1)
    _place(image, header)
    sitk.WriteImage(image, str(path), imageIO=_READERS[path.suffix.lower()])
    if first_count < count:
        path.write_bytes(_LAST_SIZE.sub(rb"\g<1>%d\2" % sizes[0], path.read_bytes(), count=1))
        detached = path.suffix.lower() in (".mhd", ".nhdr")
        with (path.with_suffix(".raw") if detached else path).open("ab") as file:
            for number in range(first_count, count):
                file.write(plane(number).tobytes())


def _place(image: Any, header: Header) -> None:
    geometry, ndim = header.geometry.in_unit("mm"), image.GetDimension()
    direction = np.eye(4)
    if ndim > 2 or abs(geometry.direction[2, 2]) > 0.999:  # a 2D file cannot hold a tilted plane
        direction[:3, :3] = geometry.direction
    image.SetSpacing([*geometry.steps[::-1], header.seconds_per_frame or 1][:ndim])
    image.SetOrigin([*geometry.origin, 0][:ndim])
    image.SetDirection(direction[:ndim, :ndim].ravel().tolist())


def _informed_reader(path: Path) -> Any:
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetImageIO(_READERS.get(path.suffix.lower(), ""))
    reader.SetFileName(str(path))
    with quiet():
        reader.ReadImageInformation()
    return reader


def _affine(reader: Any) -> np.ndarray:
    direction = np.reshape(reader.GetDirection(), (reader.GetDimension(), -1))
    return affine_from(reader.GetSpacing()[:3], reader.GetOrigin()[:3], direction[:3, :3])


def without_shear(geometry: Geometry) -> Geometry:
    if not geometry.is_sheared:
        return geometry
    affine = geometry.affine.copy()
    axes, lengths = np.linalg.qr(affine[:3, 2::-1])  # keeps the plane, and stacks it along its normal
    affine[:3, 2::-1] = axes * np.diag(lengths)
    return replace(geometry, affine=affine)


def _can_stream(path: Path) -> bool:
    with path.open("rb") as file:
        text = file.read(_LONGEST_HEADER)
    return path.suffix.lower() in (".mha", ".mhd") and not re.search(rb"(?i)CompressedData\s*=\s*[T1]", text)


@contextmanager
def quiet() -> Iterator[None]:
    """MetaIO prints its complaints, and for some damage does nothing else. Raise them instead."""
    try:
        terminal = os.dup(2)
    except OSError:  # a windowed program has no standard error
        yield
        return
    if sys.stderr is not None:
        sys.stderr.flush()
    with tempfile.TemporaryFile() as printed:
        os.dup2(printed.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            printed.seek(0)
            complaint = re.search(rb"(?i)(MetaImage:|Uncompress failed|MET_)[^\n]*", printed.read())
            if complaint:
                raise RuntimeError(complaint[0].decode(errors="replace"))
