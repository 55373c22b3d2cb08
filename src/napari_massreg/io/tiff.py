"""TIFF, with the metadata of OME and of ImageJ, through tifffile."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .failures import EXTRA, Refusal, reading
from .geometry import affine_from
from .image import Header, Index, Planes, header_of, named_axes
from .units import MILLIMETRES, unit_symbol

_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}
_RESOLUTION_UNITS = {2: "in", 3: "cm"}
_SCREEN_DPI = (1, 72, 96)  # what programs write when they know no pixel size
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "µs": 1e-6, "min": 60.0, "h": 3600.0}
_RGB, _PALETTE, _YCBCR = 2, 3, 6
_CLASSIC_BYTES = 2**32 - 2**25
_LOST_PAGES = ("missing", "failed to read", "invalid", "corrupted")

Sizes = tuple[list[float | None], str | None]  # along x, y and z, and their unit


def is_plain(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as file:
        return not (file.is_ome or file.is_imagej or _tag_sizes(file.pages.first, {})[0][0])


def open_file(path: Path) -> tuple[Header, Callable[[Index], np.ndarray]]:
    import tifffile

    with reading(path) as log, tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        # A stack that was saved plane by plane is one series for each plane.
        stacked = len(file.series) > 1 and not file.is_ome
        stacked = stacked and all(other.shape == series.shape for other in file.series)
        shape = (len(file.series),) * stacked + series.shape
        kept = [axis for axis, size in enumerate(shape) if size > 1 or axis >= len(shape) - 2]
        letters = "".join(_LETTERS.get(("?" * stacked + series.axes)[axis], "?") for axis in kept)
        header = _header(file, [shape[axis] for axis in kept], letters)
        if len(file.series) > 1 and not stacked:
            header = replace(
                header, notes=(*header.notes, f"The first of its {len(file.series)} images was read.")
            )
        _check_whole(file, log)
        leading, page_shape = shape[: len(shape) - len(page.shape)], page.shape
        by_page = stacked or len(series) == math.prod(leading)
        contiguous = not stacked and series.dataoffset is not None

    @cache
    def opened() -> Any:
        file = tifffile.TiffFile(path)
        return file, [page for series in file.series[: None if stacked else 1] for page in series]

    def load(index: Index) -> np.ndarray:
        full = tuple(index[kept.index(axis)] if axis in kept else 0 for axis in range(len(shape)))
        if contiguous:
            return np.array(tifffile.memmap(path, mode="r").reshape(shape)[full])
        file, pages = opened()
        with file.filehandle:
            file.filehandle.open()
            if not by_page:
                return file.asarray().reshape(shape)[full]
            numbers = np.arange(len(pages)).reshape(leading)[full[: len(leading)]]
            values = np.stack([pages[number].asarray() for number in np.ravel(numbers)])
        return values.reshape(*np.shape(numbers), *page_shape)[..., *full[len(leading) :]]

    return header, load


def _check_whole(file: Any, log: list[logging.LogRecord]) -> None:
    """tifffile only logs the pages that it cannot find, and fills them with zeros."""
    import tifffile

    page = file.series[0].keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise Refusal(f"its compression needs the package imagecodecs. {EXTRA}")
    for record in log:
        message = record.getMessage()
        if "TiffTag" not in message and any(word in message.lower() for word in _LOST_PAGES):
            raise Refusal(f"it is truncated, or a file of its set is missing ({message.split('> ')[-1]})")
    for page in file.series[0]:
        ends = [] if page is None else np.add(page.dataoffsets, page.databytecounts)
        if not len(ends) or max(ends) > page.parent.filehandle.size:
            raise Refusal("it is truncated, or a file of its set is missing")


def _header(file: Any, shape: list[int], letters: str) -> Header:
    page, axes = file.series[0].keyframe, named_axes(letters, shape)
    flavour = "ome" if file.is_ome else "imagej" if file.is_imagej else "plain"
    imagej, pixels = file.imagej_metadata or {}, _ome_pixels(file)
    (x, y, z), unit = _ome_sizes(pixels) if "PhysicalSizeX" in pixels else _tag_sizes(page, imagej)
    spacing = [x or 1.0, y or x or 1.0, z or x or 1.0]
    origin = [
        -float(imagej.get(f"{axis}origin", 0)) * size for axis, size in zip("xyz", spacing, strict=True)
    ]
    affine = affine_from(spacing, origin)
    header = header_of(shape, axes, page.dtype, affine, unit=unit, scaled=bool(x), placed=any(origin))
    notes = []
    if x and not z and "z" in axes:
        notes.append("It states no distance between planes; the pixel width was taken. --spacing sets it.")
    if page.photometric == _PALETTE and not file.is_imagej:
        notes.append("It has a colour table; the values that index the table were read.")
    colour = page.photometric in (_RGB, _YCBCR) and axes.endswith("c")
    if "TimeIncrement" in pixels:
        seconds = float(pixels["TimeIncrement"]) * _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    else:
        seconds = float(imagej.get("finterval", 0)) * _SECONDS.get(imagej.get("tunit", "s"), 0)
    return replace(
        header,
        colour=colour,
        alpha=axes.endswith("c") and any(page.extrasamples),
        seconds_per_frame=seconds or None,
        details={"tiff": flavour},
        notes=tuple(notes),
    )


def _ome_pixels(file: Any) -> dict[str, str]:
    pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels") if file.is_ome else None
    return {} if pixels is None else pixels.attrib


def _ome_sizes(pixels: dict[str, str]) -> Sizes:
    units = [unit_symbol(pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XYZ"]
    factors = [MILLIMETRES[unit] / MILLIMETRES[units[0]] if unit and units[0] else 1 for unit in units]
    sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
    return [size * factor or None for size, factor in zip(sizes, factors, strict=True)], units[0]


def _tag_sizes(page: Any, imagej: dict[str, Any]) -> Sizes:
    ratios = [page.tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "XY"]
    x, y = (denominator / numerator if numerator else 0.0 for numerator, denominator in ratios)
    unit, z = unit_symbol(imagej.get("unit")), abs(float(imagej.get("spacing", 0)))
    if unit or z:
        z_unit = unit_symbol(imagej.get("zunit"))
        z *= MILLIMETRES[z_unit] / MILLIMETRES[unit] if unit and z_unit else 1
        return [x or 1.0, y or 1.0, z or 1.0], unit  # ImageJ leaves out a spacing of 1
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    if not x or not y or (x == y and (x == 1 or (unit != "cm" and round(1 / x, 1) in _SCREEN_DPI))):
        return [None, None, None], None
    factor = MILLIMETRES[unit] if unit else 1.0
    return [x * factor, y * factor, None], "mm" if unit else None


def write(path: Path, header: Header, planes: Planes) -> None:
    import tifffile

    flavour = _flavour(path, header)
    order = "tzyxc" if header.colour else "tzcyx" if flavour == "imagej" else header.axes
    order = order if header.colour or order.endswith("yx") else "tzcyx"
    axes = [axis for axis in order if axis in header.axes]
    shape, outer = [header.sizes[axis] for axis in axes], axes[: axes.index("y")]

    def page(position: tuple[int, ...]) -> np.ndarray:
        t, c, z = (dict(zip(outer, position, strict=True)).get(axis, 0) for axis in "tcz")
        if header.colour:
            return np.stack([planes(t, c, z) for c in range(header.channels)], -1).astype(header.dtype)
        return planes(t, c, z).astype(header.dtype)

    letters = "".join(axes).upper()
    tags, metadata = _calibration(header, flavour)
    tifffile.imwrite(
        path,
        (page(position) for position in np.ndindex(*shape[: len(outer)])),
        shape=shape,
        dtype=header.dtype,
        ome=flavour == "ome",
        imagej=flavour == "imagej",
        bigtiff=flavour != "imagej" and math.prod(shape) * header.dtype.itemsize > _CLASSIC_BYTES,
        photometric="rgb" if header.colour else "minisblack",
        metadata={"axes": letters.replace("C", "S") if header.colour else letters} | metadata,
        **tags,
    )


def holds_origin(path: Path, header: Header) -> bool:
    return _flavour(path, header) == "imagej"


def _flavour(path: Path, header: Header) -> str:
    flavour, geometry = header.details.get("tiff", "plain"), header.geometry
    if ".ome." in path.name.lower():
        return "ome"
    if flavour == "imagej" and header.dtype.char not in ("B" if header.colour else "BHhf"):
        return "ome"
    is_cubic = not geometry.has_z or np.isclose(geometry.steps[0], geometry.steps[2])
    return "ome" if flavour == "plain" and not is_cubic else flavour


def _calibration(header: Header, flavour: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The TIFF tags and the description's entries that hold pixel size and frame interval."""
    geometry, tags, metadata = header.geometry, dict[str, Any](), dict[str, Any]()
    steps = dict(zip("zyx", geometry.steps.tolist(), strict=True))
    if header.seconds_per_frame and "t" in header.axes:
        metadata["finterval" if flavour == "imagej" else "TimeIncrement"] = header.seconds_per_frame
    if not geometry.scaled:
        return tags, metadata
    if flavour == "ome":
        for axis in "zyx"[not geometry.has_z :]:
            metadata[f"PhysicalSize{axis.upper()}"] = steps[axis]
            metadata[f"PhysicalSize{axis.upper()}Unit"] = geometry.unit or "pixel"
    elif flavour == "imagej":
        tags = {"resolution": (1 / steps["x"], 1 / steps["y"])}
        metadata |= {"unit": (geometry.unit or "pixel").replace("µ", "u"), "spacing": steps["z"]}
        if geometry.placed:
            origin = zip("xyz", geometry.origin.tolist(), strict=True)
            metadata |= {f"{axis}origin": -position / steps[axis] for axis, position in origin}
    else:
        _, y, x = geometry.in_unit("cm").steps
        tags = {"resolution": (1 / x, 1 / y), "resolutionunit": "centimeter" if geometry.unit else "none"}
    return tags, metadata
