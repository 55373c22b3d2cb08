"""The file format of a deformation, which docs/deformation.md describes."""

import io
import json
import math
import os
import struct
import zipfile
from typing import IO, Any, BinaryIO

import numpy as np

from ..core.atomic import replacing
from ..errors import InputError
from . import spline
from .checks import checked_affine, checked_spacing, coordinates
from .field import LAYOUTS, Field, stored_shape

SUFFIX = ".massreg"
VERSION = 2  # it added splines; a dense map is still written as version 1, which every release opens

_FORMAT = "napari-massreg deformation"
_HEADER = "header.json"
_LARGEST_HEADER = 65_536
_LARGEST_READ = 2**26  # bytes of a spline's component; a larger one is mapped into memory
_PIECE = 2**22  # bytes that are checked at once
_DTYPE = np.dtype("<f8")

Parts = tuple[Field, tuple[float, ...], np.ndarray | None]


def write(
    path: str | os.PathLike[str], field: Field, spacing: tuple[float, ...], affine: np.ndarray | None
) -> None:
    header = {
        "format": _FORMAT,
        "version": 1,
        "layout": field.layout,
        "shape": field.shape,
        "spacing": spacing,
        "sliding": field.sliding,
        "affine": None if affine is None else affine.tolist(),
    }
    if isinstance(field, spline.SplineField):
        header |= {"version": 2, "intervals": field.intervals, "closed": field.closed}
    # A bare ZipInfo carries no date, so equal deformations give equal files.
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for axis, component in enumerate(field.components):
            with archive.open(zipfile.ZipInfo(f"u{axis}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(
                    member, component.astype(_DTYPE, copy=False), (1, 0), allow_pickle=False
                )


def read(path: str | os.PathLike[str]) -> Parts:
    name = os.fspath(path)
    try:
        with open(name, "rb") as file:
            return _read_archive(file, name)
    except OSError as error:
        raise InputError(f"Cannot read the deformation {name}: {error.strerror}. Check the path.") from error


def _read_archive(file: BinaryIO, name: str) -> Parts:
    foreign = f"{name} is not a saved deformation. Choose a {SUFFIX} file that Deformation.save wrote."
    if file.read(2) != b"PK":
        raise InputError(foreign)
    file_size = file.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            has_header = _HEADER in archive.namelist()
            header = json.loads(_member(archive, _HEADER, _LARGEST_HEADER)) if has_header else None
            if not isinstance(header, dict) or header.get("format") != _FORMAT:
                problem = foreign
            elif header["version"] > VERSION:
                problem = (
                    f"{name} has format version {header['version']}, and this napari-massreg reads up to "
                    f"version {VERSION}. Upgrade napari-massreg to open it."
                )
            else:
                return _read_parts(archive, header, file, file_size)
    except MemoryError:
        raise
    except Exception as error:  # zipfile, json and NumPy report damage through a dozen types
        raise InputError(
            f"The deformation {name} is damaged or incomplete ({error}). Copy it or save it again."
        ) from error
    raise InputError(problem)


def _read_parts(archive: zipfile.ZipFile, header: dict[str, Any], file: BinaryIO, file_size: int) -> Parts:
    layout, shape, sliding = header["layout"], tuple(header["shape"]), header["sliding"]
    known = {1: LAYOUTS, 2: (*LAYOUTS, spline.LAYOUT)}.get(header["version"], ())
    closed = header["closed"] if layout == spline.LAYOUT else False
    if layout not in known or not isinstance(sliding, bool) or not isinstance(closed, bool):
        raise ValueError("its header has an unknown version, layout or boundary")
    if len(shape) not in (2, 3) or not _are_counts(shape):
        raise ValueError(f"its shape is {shape}")

    def arrays(shapes: list[tuple[int, ...]]) -> tuple[np.ndarray, ...]:
        return tuple(
            _mapped_array(archive, f"u{k}.npy", each, file)
            if layout == spline.LAYOUT and math.prod(each) * _DTYPE.itemsize > _LARGEST_READ
            else _read_array(_member(archive, f"u{k}.npy", file_size), each)
            for k, each in enumerate(shapes)
        )

    field: Field
    if layout == spline.LAYOUT:
        intervals = tuple(header["intervals"])
        if len(intervals) != len(shape) or not _are_counts(intervals):
            raise ValueError(f"its spline has {intervals} intervals")
        coefficients = arrays([tuple(n + 3 for n in intervals)] * len(shape))
        field = spline.SplineField(layout, shape, coefficients, sliding, closed)
    else:
        components = arrays([stored_shape(layout, shape, axis) for axis in range(len(shape))])
        field = Field(layout, shape, components, sliding)
    affine = header["affine"]
    return (
        field,
        checked_spacing(header["spacing"], len(shape)),
        None if affine is None else checked_affine(affine, len(shape), may_flip=False),
    )


def _are_counts(values: tuple[Any, ...]) -> bool:
    return all(type(n) is int and n > 0 for n in values)


def _member(archive: zipfile.ZipFile, name: str, largest: int) -> bytes:
    """A member's bytes, with their checksum verified. No size that the file merely claims is allocated."""
    info = archive.getinfo(name)
    if info.compress_type != zipfile.ZIP_STORED or max(info.file_size, info.compress_size) > largest:
        raise ValueError(f"{name} is compressed or claims an impossible size")
    return archive.read(info)


def _read_array(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    _read_array_header(stream := io.BytesIO(data), len(data), shape)
    return coordinates(np.frombuffer(data, _DTYPE, offset=stream.tell()).reshape(shape), "displacement")


def _mapped_array(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], file: BinaryIO) -> np.ndarray:
    """A member as a read-only memory map, after one pass that verifies its checksum and its values."""
    info = archive.getinfo(name)
    if info.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    with archive.open(info) as member:
        _read_array_header(member, info.file_size, shape)
        header_size = member.tell()
        while piece := member.read(_PIECE):
            coordinates(np.frombuffer(piece, _DTYPE), "displacement")
    file.seek(
        info.header_offset + 26
    )  # the lengths of the name and the extra field end a member's own header
    start = info.header_offset + 30 + sum(struct.unpack("<2H", file.read(4))) + header_size
    return np.asarray(np.memmap(file, _DTYPE, "r", start, shape))


def _read_array_header(stream: IO[bytes], size: int, shape: tuple[int, ...]) -> None:
    np.lib.format.read_magic(stream)
    matches = np.lib.format.read_array_header_1_0(stream) == (shape, False, _DTYPE)
    if not matches or size - stream.tell() != math.prod(shape) * _DTYPE.itemsize:
        raise ValueError(f"an array does not hold the {shape} float64 values that the header calls for")
