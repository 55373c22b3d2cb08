"""NRRD: .nrrd, and .nhdr with its data files."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .failures import Refusal
from .geometry import affine_from
from .image import Contents, Header, Planes, header_of
from .raw import (
    SPACE,
    RawPixels,
    StoredGrid,
    data_file_name,
    data_files,
    decimals,
    header_lines,
    stored_dtype,
    write_raw,
)
from .units import MILLIMETRES, common_unit, even_interval, in_seconds

_TYPE_NAMES = {
    "i1": "int8, signed char",
    "u1": "uint8, uchar, unsigned char",
    "i2": "int16, short, short int, signed short, signed short int",
    "u2": "uint16, ushort, unsigned short, unsigned short int",
    "i4": "int32, int, signed int",
    "u4": "uint32, uint, unsigned int",
    "i8": "int64, longlong, long long, long long int, signed long long, signed long long int",
    "u8": "uint64, ulonglong, unsigned long long, unsigned long long int",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, names in _TYPE_NAMES.items() for name in names.split(", ")}
_ENCODINGS = (
    {"raw": "raw", "hex": "hex"}
    | dict.fromkeys(["txt", "text", "ascii"], "text")
    | dict.fromkeys(["gz", "gzip", "bz2", "bzip2"], "compressed")
)
_TO_LPS = dict.fromkeys(["right-anterior-superior", "ras", "rast"], (-1, -1, 1))
_TO_LPS |= dict.fromkeys(["left-anterior-superior", "las", "last"], (1, -1, 1))
_SPACE_KINDS = ("domain", "space", "none", "???", "")
_COLOUR_KINDS = ("rgb-color", "rgba-color", "3-color", "4-color")
_IGNORED = ("thicknesses", "sample units", "measurement frame", "old min", "old max")
_ASCII_UNITS = {"µm": "um", "Å": "angstrom"}
_ITEM = re.compile(r'"((?:\\.|[^"\\])*)"?|\(([^()]*)\)|(\S+)')
_MOST_AXES = 16


class _NrrdFields(dict[str, str]):
    """By their names without spaces, since both "byte skip" and "byteskip" are allowed."""

    def items_of(self, name: str, count: int) -> list[str]:
        """Words, quoted strings or vectors, padded to ``count``."""
        return ["".join(match) for match in _ITEM.findall(self.get(name, ""))][:count] + [""] * count


@dataclass(frozen=True)
class _Axis:
    size: int
    kind: str
    vector: list[float] | None  # from one sample to the next, in the header's space
    step: float  # or NaN
    start: float  # the first sample's position, or NaN
    unit: str


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        lines = header_lines(file)
        fields, pairs = _parsed(lines)
        header = _header(fields, pairs)
        name = fields.get("datafile")
        files = data_files(path.parent, name, lines, header.shape[0]) if name else [path]
        start = 0 if name else file.tell()
    if (encoding := _ENCODINGS.get(fields["encoding"].lower())) is None:
        raise Refusal(f"its encoding {fields['encoding'][:40]!r} is unknown; it may be truncated")
    stored = header.dtype.newbyteorder(">" if fields.get("endian", "").lower() == "big" else "<")
    skipped = int(fields.get("lineskip", 0)), int(fields.get("byteskip", 0))
    return Contents(header, RawPixels(files, header.shape, stored, encoding, start, *skipped).loader(), files)


def _parsed(lines: Iterator[str]) -> tuple[_NrrdFields, dict[str, str]]:
    """The format's own fields, and the free pairs of key and value."""
    if not next(lines, "").startswith("NRRD"):
        raise Refusal("it does not begin as NRRD does; it may be truncated")
    fields, pairs = _NrrdFields(), {}
    for line in lines:
        if not line:
            break
        name, _, value = line.partition(":")
        if value.startswith("="):
            pairs[name] = value[1:].strip()
        elif not line.startswith("#"):
            fields[name.lower().replace(" ", "").replace("centerings", "centers")] = value.strip()
        if re.fullmatch(r"LIST(\s+\d+)?", fields.get("datafile", "")):
            break
    if missing := [name for name in ("type", "dimension", "sizes", "encoding") if name not in fields]:
        raise Refusal(f"its header has no {missing[0]}; it may be truncated")
    return fields, pairs


def _axes(fields: _NrrdFields) -> list[_Axis]:
    """The fastest first."""
    sizes = fields["sizes"].split()
    if len(sizes) != int(fields["dimension"]) or len(sizes) > _MOST_AXES:
        raise Refusal("its sizes do not fit its dimension; it may be truncated")
    names = ("kinds", "spacedirections", "spacings", "axismins", "axismaxs", "centers", "units")
    axes = []
    for size, kind, vector, *numbers, centre, unit in zip(
        map(int, sizes), *(fields.items_of(name, len(sizes)) for name in names), strict=False
    ):
        step, low, high = (float(number or "nan") for number in numbers)
        is_node = centre.lower() == "node"
        step = (high - low) / max(size - is_node, 1) if math.isnan(step) else step
        axes.append(
            _Axis(size, kind.lower(), _vector(vector), step, low + (0 if is_node else step / 2), unit)
        )
    return axes


def _vector(text: str) -> list[float] | None:
    vector = [] if text.lower() in ("", "none") else [float(number) for number in text.split(",")]
    return None if all(map(math.isnan, vector)) else vector


def _letters(axes: list[_Axis], pairs: dict[str, str]) -> list[str]:
    """The meaning of each axis, or "" for one of a single sample that is no direction in space."""
    has_vectors, space, letters = any(axis.vector for axis in axes), ["x", "y", "z"], []
    for number, axis in enumerate(axes):
        is_space = bool(axis.vector) if has_vectors else axis.kind in _SPACE_KINDS
        if is_space and space and axis.kind != "time":
            letters.append(space.pop(0))
            continue
        is_time = is_space or axis.kind in ("time", "domain") or f"axis {number} index type" in pairs
        free = [letter for letter in ("tc" if is_time else "ct") if letter not in letters]
        if axis.kind == "complex":
            raise Refusal("its pixels are complex, and real numbers are needed. Save their magnitude")
        if axis.size != 1 and not free:
            raise Refusal("it has more axes than time, channel, z, y and x")
        letters.append(free[0] if free and (axis.size != 1 or is_space) else "")
    return letters


def _header(fields: _NrrdFields, pairs: dict[str, str]) -> Header:
    if (dtype := _TYPES.get(fields["type"].lower().removesuffix("_t"))) is None:
        raise Refusal(f"its type {fields['type'][:40]!r} is no number; it may be truncated")
    stored = _axes(fields)
    letters = _letters(stored, pairs)
    axes = {letter: axis for letter, axis in zip(letters[::-1], stored[::-1], strict=True) if letter}
    space, notes = [axes[letter] for letter in "xyz" if letter in axes], list[str]()
    if len(space) < 2:
        raise Refusal(f"it has the sizes {fields['sizes']}, with less than two in space, which is no image")
    affine, unit = _in_space(fields, space, notes) if space[0].vector else _along_axes(space, notes)
    order = "".join(axes)
    if len(space) == 2 and space[0].vector and len(space[0].vector) > 2 and "t" not in axes:
        order = order.replace("y", "zy")  # a slice that has a place in 3D
    scaled = bool(space[0].vector) or math.isfinite(space[0].step)
    shape = [axes[letter].size if letter in axes else 1 for letter in order]
    header = header_of(shape, order, dtype, affine, unit=unit, scaled=scaled, placed=True, space=SPACE)
    if "oldmin" in fields and "oldmax" in fields:
        notes.append("Its values were quantised from 'old min' to 'old max'; they were read as stored.")
    is_bytes = header.channels in (3, 4) and header.dtype == np.uint8
    colour = is_bytes or (header.channels in (3, 4) and axes["c"].kind in _COLOUR_KINDS)
    seconds = _interval(fields, pairs, axes["t"], letters.index("t"), notes) if "t" in axes else None
    return replace(
        header,
        colour=colour,
        alpha=colour and header.channels == 4,
        seconds_per_frame=seconds,
        notes=tuple(notes),
        ignored=tuple(name for name in _IGNORED if name.replace(" ", "") in fields),
    )


def _unit(names: list[str], notes: list[str]) -> tuple[str | None, list[float]]:
    """Millimetres are the custom where no unit is named."""
    unit, factors = common_unit(names, notes)
    return unit or (None if any(names) else "mm"), factors


def _in_space(fields: _NrrdFields, space: list[_Axis], notes: list[str]) -> tuple[np.ndarray, str | None]:
    unit, factors = _unit(fields.items_of("spaceunits", 3)[:3], notes)
    signs = _TO_LPS.get(fields.get("space", "").lower().removesuffix("-time"), (1, 1, 1))
    vectors = [axis.vector for axis in space] + [_vector(fields.items_of("spaceorigin", 1)[0])]
    *columns, origin = np.array([[*(vector or ()), 0, 0, 0][:3] for vector in vectors]) * factors * signs
    if len(columns) == 2:
        normal = np.cross(*columns)
        is_flat = not normal[:2].any()
        columns.append(np.array([0, 0, 1]) if is_flat else normal / np.linalg.norm(normal))
    return affine_from((1, 1, 1), origin, np.column_stack(columns)), unit


def _along_axes(space: list[_Axis], notes: list[str]) -> tuple[np.ndarray, str | None]:
    unit, factors = _unit([axis.unit for axis in space], notes)
    steps = np.nan_to_num(np.multiply([axis.step for axis in space], factors), nan=1.0)
    return affine_from(steps, np.nan_to_num(np.multiply([axis.start for axis in space], factors))), unit


def _interval(
    fields: _NrrdFields, pairs: dict[str, str], axis: _Axis, number: int, notes: list[str]
) -> float | None:
    if axis.vector:
        unit = fields.items_of("spaceunits", len(axis.vector))[len(axis.vector) - 1]
        return in_seconds(abs(axis.vector[-1]), unit or "s", notes)
    step = axis.step
    is_timed = fields.items_of("labels", number + 1)[number] == "time"
    if is_timed and pairs.get(f"axis {number} index type") == "numeric":  # a sequence of 3D Slicer
        times = [float(word) for word in pairs.get(f"axis {number} index values", "").split()]
        step = even_interval(times, notes) or 0.0
    return in_seconds(step, axis.unit or "s", notes) if math.isfinite(step) else None


def write(path: Path, header: Header, planes: Planes) -> None:
    lattice, detached = StoredGrid.of(header, MILLIMETRES), path.suffix.lower() == ".nhdr"
    ndim, channels = len(lattice.sizes), [header.channels] * (header.channels > 1)
    vectors = [f"({decimals(vector, ',')})" for vector in lattice.direction * lattice.spacing[:, None]]
    units = [_ASCII_UNITS.get(lattice.unit, lattice.unit)] * 3 + ["s"]
    channel_kind = "RGB-color" if header.colour and header.channels == 3 else "vector"
    lines = [
        "NRRD0004",
        f"type: {_TYPE_NAMES[stored_dtype(header).str[1:]].partition(',')[0]}",
        f"dimension: {ndim + len(channels)}",
        "space: left-posterior-superior" if ndim == 3 else f"space dimension: {ndim}",
        f"sizes: {decimals(channels + lattice.sizes)}",
        "space directions: " + " ".join(["none"] * len(channels) + vectors),
        "kinds: " + " ".join([channel_kind] * len(channels) + ["domain"] * ndim),
        "endian: little",
        "encoding: raw",
        "space units: " + " ".join(f'"{unit}"' for unit in units[:ndim]),
        f"space origin: ({decimals(lattice.origin, ',')})",
        f"data file: {data_file_name(path)}" if detached else "",
    ]
    write_raw(path, lines, detached, header, planes)
