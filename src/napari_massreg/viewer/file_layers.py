"""The lazy layers of an image file."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.lazy import computed
from ..io.boxes import BoxArray, as_dask
from ..io.formats import suffix_of
from ..io.geometry import Geometry
from ..io.image import Image
from ..io.labels import holds_labels
from ..io.lazy import is_shown_whole, lazy_frames, lazy_pyramid
from .layers import origin
from .views import maps
from .views.lazy import MULTISCALE

LayerData = tuple[Any, ...]

_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_CHUNK_SIDE = 1024
_MOST_SAMPLES = 2**20
_LARGEST_PAINTED = 2**28  # bytes


def image_layers(images: list[Image], *, split: bool = True, labels: bool = False) -> list[LayerData]:
    """A lazy layer for each channel of an image, or of the series whose frames these images are.

    Without ``split``, the channels are the first axis of one layer. With ``labels``, a segmentation or a
    mask becomes a Labels layer. A pyramid or a large image is multiscale, and reads only what is shown.
    """
    image, header = images[0], images[0].header
    levels, stored, sample = _lazy(images)
    frames, geometry = len(levels[0]), header.geometry
    placement = origin.placement_of(geometry, frames > 1, header.seconds_per_frame)
    name = image.path.name[: -len(suffix)] if (suffix := suffix_of(image.path)) else image.path.name
    if labels and holds_labels(image, sample.reshape(-1, sample.shape[-1])):
        found = origin.FileOrigin(image, "", placement, 0, stored)
        return [_labels_layer([_arranged(level, geometry, 0) for level in levels], found, name)]
    is_rgb = header.colour and header.channels in (3, 4)
    is_stacked = not split and not is_rgb and header.channels > 1
    if is_stacked:
        placement = placement.last(placement.ndim + 1)
        placement = replace(placement, axis_labels=("c", *placement.axis_labels[1:]))
    layers = []
    for channel in [None] if is_rgb or is_stacked else range(header.channels):
        own = [_arranged(level, geometry, channel, channels_first=is_stacked) for level in levels]
        keywords: dict[str, Any] = placement.keywords() | {
            "name": name,
            "rgb": is_rgb,
            "contrast_limits": (0, 255)
            if is_rgb and header.dtype == np.uint8
            else _limits(sample if channel is None else sample[channel], header.padding),
            "blending": maps.OVER,
            "metadata": {origin.KEY: origin.FileOrigin(image, own[0].name, placement, channel, stored)},
        }
        if channel is not None and header.channels > 1:
            keywords["name"] += (
                f" {header.channel_names[channel] if header.channel_names else f'channel {channel}'}"
            )
            keywords["colormap"] = _CHANNEL_COLOURS[channel % len(_CHANNEL_COLOURS)]
            keywords["blending"] = "additive" if channel else maps.OVER
        layers.append((own, keywords | MULTISCALE, "image") if len(own) > 1 else (own[0], keywords, "image"))
    return layers


def _arranged(level: Any, geometry: Geometry, channel: int | None, *, channels_first: bool = False) -> Any:
    """A layer's dask array, from one of shape (t, c, z, y, x). All channels go last, unless they go first."""
    has_time, space = len(level) > 1, [2 + axis for axis in geometry.axes]
    kept = [0] * has_time + [1] * (channel is None) + space
    index = tuple(slice(None) if axis in kept else channel if axis == 1 else 0 for axis in range(5))
    axes = [axis for axis in kept if axis != 1]
    axes = axes if channel is not None else [1, *axes] if channels_first else [*axes, 1]
    order = [kept.index(axis) for axis in axes]
    if not isinstance(level, BoxArray):
        return level[index].transpose(order)
    sides = (1, level.shape[1], 1, _CHUNK_SIDE, _CHUNK_SIDE)
    return as_dask(level.view(index).transpose(order), [sides[axis] for axis in axes])


def _labels_layer(levels: list[Any], found: origin.FileOrigin, name: str) -> LayerData:
    """In memory if it fits, so that it can be painted. Its pixels then no longer count as the file's."""
    if levels[0].dtype.kind == "f":
        levels = [level.round().astype(np.uint32) for level in levels]
    keywords: dict[str, Any] = found.placement.keywords() | {"name": name, "metadata": {origin.KEY: found}}
    if levels[0].nbytes <= _LARGEST_PAINTED:
        return np.array(computed(levels[0])), keywords, "labels"
    keywords["metadata"][origin.KEY] = replace(found, data_name=levels[0].name)
    return (levels, keywords | MULTISCALE, "labels") if len(levels) > 1 else (levels[0], keywords, "labels")


def _lazy(images: list[Image]) -> tuple[list[Any], int, np.ndarray]:
    """Levels of shape (t, c, z, y, x), how many of them are stored, and the first part shown, as (c, …)."""
    levels, stored = ([lazy_frames(images)], 1) if is_shown_whole(images[0]) else lazy_pyramid(images)
    array = levels[-1]
    if isinstance(array, BoxArray):
        array = as_dask(array, (1, array.shape[1], 1, *array.shape[3:]))
    frames, _, depth = array.shape[:3]
    planes = slice(None) if array.numblocks[2] == 1 else (depth - 1) // 2
    # Through dask, whose first call imports for a second. napari looks at frame 0, then the middle.
    for frame in dict.fromkeys((0, (frames - 1) // 2)):
        shown = np.asarray(array[frame, :, planes])
    return levels, stored, shown


def _limits(values: np.ndarray, padding: tuple[float, float] | None) -> tuple[float, float]:
    values = values.ravel()[:: values.size // _MOST_SAMPLES + 1].astype(float)
    values = values[np.isfinite(values)]
    if padding is not None:
        values = values[(values < padding[0]) | (values > padding[1])]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    return low, high if high > low else low + 1
