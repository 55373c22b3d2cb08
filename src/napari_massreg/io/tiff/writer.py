"""Write plain TIFF, ImageJ's or OME's: the input's kind, or OME if that cannot hold the header.

Plain ImageJ reads no other kind's description, so those get ImageJ's as a second one, as Micro-Manager's do.
"""

import math
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..image import Header, Planes, blocks

_CLASSIC_BYTES = 2**32 - 2**25
_IMAGEJ_UNITS = {"µm": "um", "Å": r"\u00C5", "in": "inch", None: "pixel"}  # its description is ASCII
_IMAGEJ_COUNTS = {"t": "frames", "z": "slices", "c": "channels"}
_DESCRIPTION, _PLACEHOLDER = 270, 271  # tags' numbers
_SINGLE_RANGE = (1e-30, 1e30)
_LEAST_CONTRAST = 1e-3  # of the peak; single precision then still has about 10,000 levels
_RATIONALS = (1e-3, 1e6)  # resolutions that a ratio of two 32-bit integers holds to 6 digits or more


def write(path: Path, header: Header, planes: Planes) -> None:
    import tifffile

    flavour = _flavour(path, header)
    order = "tzyxc" if header.colour else "tzcyx" if flavour == "imagej" else header.axes
    order = order if header.colour or order.endswith("yx") else "tzcyx"
    axes = "".join(axis for axis in order if axis in header.axes)
    shape = [header.sizes[axis] for axis in axes]
    outer = axes[: axes.index("y")]

    def pieces() -> Iterator[bytes]:
        """As bytes: tifffile writes arrays through NumPy, which can miss a write that comes up short."""
        for position in np.ndindex(*shape[: len(outer)]):
            for _, block in blocks(header, axes[len(outer) :], partial(_of_page, planes, outer, position)):
                yield block.tobytes()

    tags, metadata = _calibration(header, flavour)
    if description := "" if flavour == "imagej" else _for_imagej(header, axes, flavour):
        tags["extratags"] = [(_PLACEHOLDER, "s", 0, description, True)]
    grey = "miniswhite" if header.details.get("inverted") and header.channels == 1 else "minisblack"
    with path.open("wb") as file:
        tifffile.imwrite(
            file,
            pieces(),
            shape=shape,
            dtype=header.dtype,
            ome=flavour == "ome",
            imagej=flavour == "imagej",
            bigtiff=flavour != "imagej" and math.prod(shape) * header.dtype.itemsize > _CLASSIC_BYTES,
            photometric="rgb" if header.colour else grey,
            metadata={"axes": axes.upper().replace("C", "S" if header.colour else "C")} | metadata,
            **tags,
        )
    if description:
        _rename_placeholder(path)


def _of_page(planes: Planes, axes: str, position: tuple[int, ...], _: int, colour: int, __: int) -> Any:
    at = {"c": colour} | dict(zip(axes, position, strict=True))
    return planes(*(at.get(axis, 0) for axis in "tcz"))


def fits_single_precision(values: np.ndarray) -> bool:
    """Whether 32 bits keep the values' range and contrast. Tiny, huge and nearly equal values lose them."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return True
    peak = abs(finite).max()
    return bool(
        _SINGLE_RANGE[0] < peak < _SINGLE_RANGE[1] and not 0 < np.ptp(finite) < _LEAST_CONTRAST * peak
    )


def _rename_placeholder(path: Path) -> None:
    """tifffile takes no second description, so it was written under the next tag's number."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        offset, order = tiff.pages.first.tags[_PLACEHOLDER].offset, tiff.byteorder
    with path.open("rb+") as file:
        file.seek(offset)
        file.write(struct.pack(order + "H", _DESCRIPTION))


def _for_imagej(header: Header, axes: str, flavour: str) -> str:
    """ImageJ's description of a file of another kind; empty if the tags tell ImageJ all."""
    geometry, outer = header.geometry, axes[: axes.index("y")]
    if flavour == "plain" and not geometry.scaled:
        return ""
    counts = {axis: header.sizes[axis] for axis in outer if header.sizes[axis] > 1}
    entries: dict[str, Any] = {}
    if counts and list(counts) == [axis for axis in "tzc" if axis in counts]:  # ImageJ knows no other order
        entries = {"images": math.prod(counts.values())}
        entries |= {_IMAGEJ_COUNTS[axis]: count for axis, count in counts.items()} | {"hyperstack": "true"}
    if geometry.scaled and (counts or flavour == "ome"):
        tagged = _in_handy_unit(geometry) if flavour == "ome" else geometry.in_unit("cm")
        if _has_resolution(tagged.steps):
            entries |= {"unit": _IMAGEJ_UNITS.get(tagged.unit, tagged.unit)}
            entries |= {"spacing": tagged.steps[0]} if geometry.has_z else {}
    if header.seconds_per_frame and "t" in counts:
        entries["finterval"] = header.seconds_per_frame
    return "ImageJ=1.11a\n" * bool(entries) + "".join(f"{key}={value}\n" for key, value in entries.items())


def is_ome(path: Path, header: Header) -> bool:
    return _flavour(path, header) == "ome"


def holds_origin(path: Path, header: Header) -> bool:
    return _flavour(path, header) == "imagej"


def _flavour(path: Path, header: Header) -> str:
    flavour, geometry = header.details.get("tiff", "plain"), header.geometry
    if ".ome." in path.name.lower():
        return "ome"
    if flavour == "imagej":
        holds = header.dtype.char in ("B" if header.colour else "BHhf") and _has_resolution(geometry.steps)
        return "imagej" if holds else "ome"
    is_cubic = not geometry.has_z or math.isclose(geometry.steps[0], geometry.steps[2], rel_tol=1e-5)
    has_more = header.channel_names or (header.seconds_per_frame and "t" in header.axes)
    fits = is_cubic and geometry.unit in (None, "mm") and _has_resolution(geometry.in_unit("cm").steps)
    return flavour if fits and not has_more else "ome"


def _has_resolution(steps: np.ndarray) -> bool:
    return all(_RATIONALS[0] <= 1 / step <= _RATIONALS[1] for step in steps[1:])


def _in_handy_unit(geometry: Geometry) -> Geometry:
    """In its own unit, or in one in which the tags can hold its resolution."""
    candidates = (geometry.in_unit(unit) for unit in (geometry.unit, "µm", "mm", "nm"))
    return next((each for each in candidates if _has_resolution(each.steps)), geometry)


def _calibration(header: Header, flavour: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The TIFF tags and the description's entries that hold pixel size, frame interval and names."""
    geometry, tags, metadata = header.geometry, dict[str, Any](), dict[str, Any]()
    steps = dict(zip("zyx", geometry.steps.tolist(), strict=True))
    if header.seconds_per_frame and "t" in header.axes:
        metadata["finterval" if flavour == "imagej" else "TimeIncrement"] = header.seconds_per_frame
    if header.channel_names and not header.colour:
        names = ["".join(filter(str.isprintable, name)) for name in header.channel_names]
        if flavour == "imagej":
            metadata["Labels"] = names * header.frames * geometry.shape[0]
        else:
            metadata["Channel"] = {"Name": names}
    if not geometry.scaled:
        return tags, metadata
    if flavour == "ome":
        for axis in "zyx"[not geometry.has_z :]:
            metadata[f"PhysicalSize{axis.upper()}"] = steps[axis]
            metadata[f"PhysicalSize{axis.upper()}Unit"] = geometry.unit or "pixel"
        if _has_resolution(handy := _in_handy_unit(geometry).steps):
            tags = {"resolution": (1 / handy[2], 1 / handy[1]), "resolutionunit": "none"}
    elif flavour == "imagej":
        tags = {"resolution": (1 / steps["x"], 1 / steps["y"])}
        metadata |= {"unit": _IMAGEJ_UNITS.get(geometry.unit, geometry.unit), "spacing": steps["z"]}
        if geometry.placed:
            origin = zip("xyz", geometry.origin.tolist(), strict=True)
            metadata |= {f"{axis}origin": -position / steps[axis] for axis, position in origin}
    else:
        _, y, x = geometry.in_unit("cm").steps
        tags = {"resolution": (1 / x, 1 / y), "resolutionunit": "centimeter" if geometry.unit else "none"}
    return tags, metadata
