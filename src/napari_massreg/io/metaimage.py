"""MetaImage: .mha, and .mhd with its data files."""

import re
from dataclasses import replace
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
from .units import common_unit

_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_UNITS = {"µm": "um", "mm": "mm", "cm": "cm"}
_DATA = "ElementDataFile"


class _MetaFields(dict[str, str]):
    def numbers(self, names: str, default: np.ndarray) -> np.ndarray:
        """Those of the first of several synonyms that is there."""
        name = next((name for name in names.split() if name in self), None)
        if name is None:
            return default
        words = self[name].replace(",", " ").split()
        if len(words) < default.size:
            raise Refusal(f"its {name} has {len(words)} numbers, and {default.size} are needed")
        return np.array(words[: default.size], float).reshape(default.shape)

    def is_true(self, name: str, default: str = "False") -> bool:
        return self.get(name, default).startswith(("T", "t", "1"))


def open_file(path: Path) -> Contents:
    fields = _MetaFields()
    with path.open("rb") as file:
        lines = header_lines(file)
        for line in lines:
            name, value, *_ = *re.split("[=:]", line, maxsplit=1), ""
            fields[name.strip()] = value.strip()
            if _DATA in fields:
                break
        if missing := [name for name in ("NDims", "DimSize", "ElementType", _DATA) if name not in fields]:
            raise Refusal(f"its header has no {missing[0]}; it may be truncated")
        header = _header(fields)
        is_local = fields[_DATA].upper() == "LOCAL"
        files = [path] if is_local else data_files(path.parent, fields[_DATA], lines, header.shape[0])
        start = int(fields.get("HeaderSize", 0)) or (file.tell() if is_local else 0)
    is_compressed = fields.is_true("CompressedData") or files[0].name == fields[_DATA] + ".gz"
    encoding = "compressed" if is_compressed else "raw" if fields.is_true("BinaryData", "True") else "text"
    big_endian = fields.is_true("BinaryDataByteOrderMSB", fields.get("ElementByteOrderMSB", "False"))
    stored = header.dtype.newbyteorder(">" if big_endian else "<")
    load = RawPixels(files, header.shape, stored, encoding, start).loader()
    slope = float(fields.get("ElementToIntensityFunctionSlope", 1)) or 1.0
    intercept = float(fields.get("ElementToIntensityFunctionOffset", 0))
    if (slope, intercept) == (1, 0):
        return Contents(header, load, files)
    header = replace(header, dtype=np.dtype(np.float64))
    return Contents(header, lambda index: load(index).astype(np.float64) * slope + intercept, files)


def _header(fields: _MetaFields) -> Header:
    ndim, channels = int(fields["NDims"]), int(fields.get("ElementNumberOfChannels", 1))
    if not 2 <= ndim <= 4:
        raise Refusal(f"it has {ndim} dimensions, and 2 to 4 are read")
    kind = fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise Refusal(f"its ElementType {kind[:40]!r} is unknown; it may be truncated")
    axes = "xyzt"[:ndim][::-1] + "c" * (channels != 1)
    shape = [*fields.numbers("DimSize", np.ones(ndim))[::-1], channels][: len(axes)]
    spacing = fields.numbers("ElementSpacing ElementSize", np.ones(ndim))
    origin = fields.numbers("Origin Offset Position", np.zeros(ndim))
    direction = fields.numbers("TransformMatrix Rotation Orientation", np.eye(ndim)).T
    notes: list[str] = []
    header = header_of(
        shape,
        axes,
        _TYPES[kind],
        affine_from(spacing[:3], origin[:3], direction[:3, :3]),
        unit=common_unit([fields.get("DistanceUnits")], notes)[0] or "mm",
        scaled="ElementSpacing" in fields or "ElementSize" in fields,
        placed=True,
        space=SPACE,
    )
    ignored = []
    has_matrix = fields.keys() & {"TransformMatrix", "Rotation", "Orientation"}
    if not has_matrix and fields.get("AnatomicalOrientation", "").strip("?") not in ("", "RAI", "RA"):
        notes.append("Its AnatomicalOrientation was ignored, as in ITK; it has no TransformMatrix.")
    if fields.get("CenterOfRotation", "").strip("0. -"):
        ignored.append("CenterOfRotation")
    colour = channels in (3, 4) and header.dtype == np.uint8
    return replace(
        header,
        colour=colour,
        alpha=colour and channels == 4,
        seconds_per_frame=float(spacing[3]) if ndim == 4 and 0 < spacing[3] < np.inf else None,
        notes=tuple(notes),
        ignored=tuple(ignored),
    )


def write(path: Path, header: Header, planes: Planes) -> None:
    lattice, detached = StoredGrid.of(header, _UNITS), path.suffix.lower() == ".mhd"
    kind = next(name for name, code in _TYPES.items() if code == stored_dtype(header).str[1:])
    fields = {
        "ObjectType": "Image",
        "NDims": len(lattice.sizes),
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": decimals(lattice.direction.ravel()),
        "Offset": decimals(lattice.origin),
        **({"DistanceUnits": _UNITS[lattice.unit]} if lattice.unit != "mm" else {}),
        "ElementSpacing": decimals(lattice.spacing),
        "DimSize": decimals(lattice.sizes),
        **({"ElementNumberOfChannels": header.channels} if header.channels > 1 else {}),
        "ElementType": f"MET_{kind}",
        _DATA: data_file_name(path) if detached else "LOCAL",
    }
    write_raw(path, [f"{name} = {value}" for name, value in fields.items()], detached, header, planes)
