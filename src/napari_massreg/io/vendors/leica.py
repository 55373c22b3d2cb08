"""Leica's LIF. liffile finds the images, whose pixels lie uncompressed at the strides that they state."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..axes import Choice, StoredArray, by_pages, chosen_scene
from ..failures import Refusal
from ..image import Contents, Packing
from ..units import MILLIMETRES, in_seconds, unit_symbol
from .calibration import calibrated_header

_AXES = {1: "x", 2: "y", 3: "z", 4: "t", 5: "wavelength", 6: "angle", 9: "wavelength", 10: "tile"}
_DESCRIPTION = "./Data/Image/ImageDescription"
_RED_GREEN_BLUE = ["1", "2", "3"]  # the tags of a colour camera's channels


class _Dimension(NamedTuple):
    axis: str
    size: int
    stride: int  # in bytes
    step: float
    unit: str


def open_file(path: Path, choice: Choice) -> Contents:
    import liffile

    with liffile.LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim and len(_dimensions(image)) > 1]
        if not images:
            raise Refusal("it holds no image but raw lifetime data or lines. Export an image from LAS X")
        scene = chosen_scene([_stored(image) for image in images], choice)
        image = images[scene.array]
        start, length, dtype = image.memory_block.offset, image.memory_block.size, image.dtype
    channels, (*outer, rows, columns) = _channels(image), _dimensions(image)
    dimensions, offsets = [*outer, rows, columns], [int(channel.get("BytesInc")) for channel in channels]
    last = max(offsets) + sum((each.size - 1) * each.stride for each in dimensions) + dtype.itemsize
    if last > length or start + last > path.stat().st_size:
        raise Refusal(f"it is truncated: its image {image.path} holds too few pixels")

    def page(*position: int) -> np.ndarray:
        *places, channel = position
        first = start + offsets[channel] + sum(k * each.stride for k, each in zip(places, outer, strict=True))
        shape, strides = (rows.size, columns.size), (rows.stride, columns.stride)
        return np.array(np.ndarray(shape, dtype, np.memmap(path, np.uint8, "r"), first, strides))

    notes, shape = list[str](), _stored(image).shape
    if (rows.axis, columns.axis) != ("y", "x"):
        notes.append(f"It is an {columns.axis}{rows.axis} scan: its rows lie along {rows.axis}.")
    depth, time = (next((each for each in outer if each.axis == axis), None) for axis in "zt")
    header = calibrated_header(
        scene,
        shape,
        dtype,
        [_micrometres(each) for each in (columns, rows, depth)],
        time and in_seconds(time.step, time.unit, notes),
        _channel_names(image, channels),
        notes,
        colour=[channel.get("ChannelTag") for channel in channels] == _RED_GREEN_BLUE,
        ignored=("stage positions",),
    )
    return Contents(header, scene.reader(by_pages(shape[:-2], page)), packing=Packing())


def _dimensions(image: Any) -> list[_Dimension]:
    """Those longer than 1, in ImageJ's order. In a section, the last two are not y and x."""
    found = []
    for entry in image.xml_element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        if (size := int(entry.get("NumberOfElements"))) > 1:
            axis, stride = _AXES.get(int(entry.get("DimID")), "loop"), int(entry.get("BytesInc"))
            step = float(entry.get("Length", 0)) / (size - 1)  # from the first centre to the last
            found.append(_Dimension(axis, size, stride, step, entry.get("Unit", "")))
    order = {"t": 1, "z": 2, "y": 3, "x": 4}
    return sorted(found, key=lambda each: (order.get(each.axis, 0), -each.stride))


def _channels(image: Any) -> list[Any]:
    channels = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    is_colour = sorted(channel.get("ChannelTag", "") for channel in channels) == _RED_GREEN_BLUE
    return sorted(channels, key=lambda channel: int(channel.get("ChannelTag" if is_colour else "BytesInc")))


def _stored(image: Any) -> StoredArray:
    *outer, rows, columns = _dimensions(image)
    shape = [*(each.size for each in outer), len(_channels(image)), rows.size, columns.size]
    return StoredArray.squeezed([*(each.axis for each in outer), "c", "y", "x"], shape, image.path)


def _micrometres(dimension: _Dimension | None) -> float | None:
    if dimension is None or (unit := unit_symbol(dimension.unit)) is None:
        return None
    return dimension.step * MILLIMETRES[unit] * 1000


def _channel_names(image: Any, channels: list[Any]) -> list[str]:
    """The dyes of the active detectors, step by step in a sequential scan; or else the colours shown."""
    root = image.xml_element.find("./Data/Image")
    steps = root.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    dyes = []
    for step in steps or root.findall("./Attachment/ATLConfocalSettingDefinition"):
        bands = {band.get("Channel"): band.get("DyeName", "") for band in step.iter("MultiBand")}
        active = [each for each in step.iter("Detector") if each.get("IsActive") == "1"]
        dyes += [bands.get(each.get("Channel"), "").removeprefix("Leica/") for each in active]
    filters = [each.get("UserDefName", "") for each in root.iter("WideFieldChannelInfo")]
    stated = next((names for names in (dyes, filters) if len(names) == len(channels)), [""] * len(channels))
    return [name or channel.get("LUTName", "") for name, channel in zip(stated, channels, strict=True)]
