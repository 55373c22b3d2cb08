"""What OME, ImageJ and TIFF's own tags say of units, values and position."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..units import MILLIMETRES, common_unit, even_interval, in_seconds, unit_symbol

_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}
_SCREEN_DPI = (1, 72, 96)  # what programs write when they know no pixel size
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_VENDORS = {  # tifffile's flags for files that keep a pixel size in tags of their own
    "andor": "Andor",
    "fei": "FEI",
    "fluoview": "FluoView",
    "geotiff": "GeoTIFF",
    "lsm": "Zeiss LSM",
    "metaseries": "MetaSeries",
    "micromanager": "Micro-Manager",
    "nih": "NIH Image",
    "philips": "Philips",
    "scanimage": "ScanImage",
    "scn": "Leica SCN",
    "sem": "Zeiss SEM",
    "sis": "Olympus SIS",
    "stk": "MetaMorph",
    "svs": "Aperio",
    "tvips": "TVIPS",
}
_UNCALIBRATED = 20
_CALIBRATIONS: dict[int, Callable[..., Any]] = {  # by ImageJ's number; the first four are polynomials
    **dict.fromkeys(range(4), lambda x, *coefficients: np.polynomial.polynomial.polyval(x, coefficients)),
    4: lambda x, a, b, *_: a * np.exp(b * x),
    5: lambda x, a, b, *_: a * x**b,
}


@dataclass
class Metadata:
    sizes: list[float | None] = field(default_factory=lambda: [None] * 3)  # of a pixel, along x, y and z
    unit: str | None = None
    origin: list[float] = field(default_factory=lambda: [0.0] * 3)  # the pixel that lies at 0
    seconds: float | None = None
    channel_names: list[str] = field(default_factory=list)
    calibration: Callable[[np.ndarray], np.ndarray] | None = None  # of stored values, as float64
    padding: float | None = None  # a stored value
    notes: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)


def is_imagejs(file: Any) -> bool:
    """Whether ImageJ's description counts. Behind tifffile's own, it is only a copy for ImageJ."""
    return bool(file.imagej_metadata) and not file.pages.first.description.startswith("{")


def metadata_of(file: Any, page: Any, image: int = 0) -> Metadata:
    """Of one of the file's images. OME's fields come before ImageJ's, and those before the tags."""
    metadata = Metadata()
    images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels") if file.is_ome else []
    pixels = images[image] if image < len(images) else None
    imagej = file.imagej_metadata if is_imagejs(file) else {}
    _read_imagej(imagej, metadata)
    if pixels is not None:
        _read_ome(pixels, metadata)
    if metadata.sizes[0] is None:
        _read_resolution(page, imagej, metadata)
    _read_other_tags(page, metadata)
    _name_unread_sizes(file, page, metadata)
    return metadata


def _read_ome(pixels: ElementTree.Element, metadata: Metadata) -> None:
    if "PhysicalSizeX" in pixels.attrib or "PhysicalSizeY" in pixels.attrib:
        names = [f"PhysicalSize{axis}" for axis in "XYZ"]
        units = [pixels.get(f"{name}Unit", "µm") if name in pixels.attrib else None for name in names]
        metadata.unit, factors = common_unit(units, metadata.notes)
        x, y, z = (
            abs(float(pixels.get(name, 0))) * f or None for name, f in zip(names, factors, strict=True)
        )
        metadata.sizes = [x or y, y, z]
    planes = pixels.findall("{*}Plane")
    if interval := float(pixels.get("TimeIncrement", 0)):
        metadata.seconds = in_seconds(interval, pixels.get("TimeIncrementUnit", "s"), metadata.notes)
    else:
        times = {
            int(plane.get("TheT", 0)): float(plane.attrib["DeltaT"])
            * (in_seconds(1, plane.get("DeltaTUnit", "s"), []) or 0)
            for plane in planes
            if "DeltaT" in plane.attrib and plane.get("TheZ", "0") == plane.get("TheC", "0") == "0"
        }
        metadata.seconds = (
            even_interval([times[t] for t in sorted(times)], metadata.notes) or metadata.seconds
        )
    names = [channel.get("Name") or channel.get("Fluor") or "" for channel in pixels.findall("{*}Channel")]
    metadata.channel_names = names if any(names) else metadata.channel_names
    if any(name.startswith("Position") for plane in planes for name in plane.attrib):
        metadata.ignored.append("stage positions")
    if any(settings.get("Offset") for settings in pixels.iterfind("{*}Channel/{*}DetectorSettings")):
        metadata.ignored.append("the detector's Offset")


def _read_imagej(imagej: dict[str, Any], metadata: Metadata) -> None:
    metadata.seconds = in_seconds(float(imagej.get("finterval", 0)), imagej.get("tunit", "s"), metadata.notes)
    metadata.origin = [float(imagej.get(f"{axis}origin", 0)) for axis in "xyz"]
    channels, labels = imagej.get("channels", 1), imagej.get("Labels")
    if isinstance(labels, list) and len(labels) >= channels > 1:
        names = [label.partition("\n")[0] for label in labels]  # one for each plane, the channels first
        if all(name == names[number % channels] for number, name in enumerate(names)):
            metadata.channel_names = names[:channels]
    metadata.ignored += [name for name in ("vunit", "fps") if name in imagej]
    number = imagej.get("cf", _UNCALIBRATED)
    coefficients = [float(imagej[f"c{k}"]) for k in range(5) if f"c{k}" in imagej]
    if number in _CALIBRATIONS and len(coefficients) > 1:
        least = 0 if imagej.get("zeroclip") is True else -np.inf
        metadata.calibration = lambda x: np.maximum(_CALIBRATIONS[number](x, *coefficients), least)
    elif number != _UNCALIBRATED:
        metadata.notes.append(f"Its ImageJ calibration of values (cf={number}) was ignored.")


def _read_resolution(page: Any, imagej: dict[str, Any], metadata: Metadata) -> None:
    ratios = [page.tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "XY"]
    x, y = (denominator / numerator if numerator else 0.0 for numerator, denominator in ratios)
    name, z = imagej.get("unit"), abs(float(imagej.get("spacing", 0)))
    unit, factors = common_unit([name, imagej.get("yunit", name), imagej.get("zunit", name)], metadata.notes)
    tag_unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    if unit or z:
        if unit_symbol(name) == "µm" and tag_unit == "cm":  # as ImageJ reads it
            x, y = x * 1e4, y * 1e4
        # ImageJ leaves out a spacing of 1.
        metadata.sizes = [(size or 1.0) * factor for size, factor in zip((x, y, z), factors, strict=True)]
        metadata.unit = unit
    elif (
        x and y and not (x == y and (x == 1 or (tag_unit in (None, "in") and round(1 / x, 1) in _SCREEN_DPI)))
    ):
        factor = MILLIMETRES[tag_unit] if tag_unit else 1.0
        metadata.sizes, metadata.unit = [x * factor, y * factor, None], "mm" if tag_unit else None


def _read_other_tags(page: Any, metadata: Metadata) -> None:
    if (orientation := int(page.tags.valueof("Orientation", 1))) > 1:
        metadata.notes.append(
            f"Its Orientation tag ({orientation}) was ignored; the pixels were read as stored."
        )
    metadata.ignored += [name for name in ("XPosition", "YPosition", "TransferFunction") if name in page.tags]
    with suppress(ValueError):
        padding = float(str(page.tags.valueof(_GDAL_NODATA)).replace(",", "."))
        metadata.padding = padding if np.isfinite(padding) else None
    gdal = str(page.tags.valueof(_GDAL_METADATA, ""))
    if 'role="scale"' in gdal or 'role="offset"' in gdal or page.is_mdgel:
        metadata.notes.append("Its GDAL or MD Gel scaling of values was ignored.")


def _name_unread_sizes(file: Any, page: Any, metadata: Metadata) -> None:
    found = [f"{name} metadata" for flag, name in _VENDORS.items() if getattr(page, f"is_{flag}", False)]
    free_text = (page.shaped_description or "").lower()
    if any(word in free_text for word in ('"spacing"', '"physicalsize', '"pixelsize', '"pixel_size')):
        found.append("JSON description")
    metadata.ignored += found
    if found and not (metadata.unit and (file.is_ome or file.is_imagej)):
        metadata.notes.append(f"Any pixel size in its {found[0]} was ignored. --spacing sets it.")
