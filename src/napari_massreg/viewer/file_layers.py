"""The lazy layers of an image file."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.lazy import computed
from ..io.formats import suffix_of
from ..io.image import Image
from ..io.labels import holds_labels
from ..io.lazy import lazy_frames
from .layers import origin
from .layers.placement import Placement
from .views import maps

LayerData = tuple[Any, ...]

_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_MOST_SAMPLES = 2**20
_LARGEST_PAINTED = 2**28  # bytes


def image_layers(images: list[Image], *, split: bool = True, labels: bool = False) -> list[LayerData]:
    """A lazy layer for each channel of an image, or of the series whose frames these images are.

    Without ``split``, the channels are the first axis of one layer. With ``labels``, a segmentation or a
    mask becomes a Labels layer.
    """
    image, header = images[0], images[0].header
    whole, sample = _lazy(images)
    frames, geometry = len(whole), header.geometry
    placement = origin.placement_of(geometry, frames > 1, header.seconds_per_frame)
    index = (
        slice(None) if frames > 1 else 0,
        slice(None),
        *(slice(None) if a in geometry.axes else 0 for a in range(3)),
    )
    data = np.moveaxis(whole[index], int(frames > 1), -1)
    name = image.path.name[: -len(suffix)] if (suffix := suffix_of(image.path)) else image.path.name
    if labels and holds_labels(image, sample.reshape(-1, geometry.shape[-1])):
        return [_labels_layer(data[..., 0], image, name, placement)]
    is_rgb = header.colour and header.channels in (3, 4)
    is_stacked = not split and not is_rgb and header.channels > 1
    if is_stacked:
        data, placement = np.moveaxis(data, -1, 0), placement.last(placement.ndim + 1)
        placement = replace(placement, axis_labels=("c", *placement.axis_labels[1:]))
    layers = []
    for channel in [None] if is_rgb or is_stacked else range(header.channels):
        own, values = (data, sample) if channel is None else (data[..., channel], sample[channel])
        keywords: dict[str, Any] = placement.keywords() | {
            "name": name,
            "rgb": is_rgb,
            "contrast_limits": (0, 255)
            if is_rgb and header.dtype == np.uint8
            else _limits(values, header.padding),
            "blending": maps.OVER,
            "metadata": {origin.KEY: origin.FileOrigin(image, own.name, placement, channel)},
        }
        if channel is not None and header.channels > 1:
            keywords["name"] += (
                f" {header.channel_names[channel] if header.channel_names else f'channel {channel}'}"
            )
            keywords["colormap"] = _CHANNEL_COLOURS[channel % len(_CHANNEL_COLOURS)]
            keywords["blending"] = "additive" if channel else maps.OVER
        layers.append((own, keywords, "image"))
    return layers


def _labels_layer(data: Any, image: Image, name: str, placement: Placement) -> LayerData:
    """In memory if it fits, so that it can be painted."""
    if data.dtype.kind == "f":
        data = data.round().astype(np.uint32)
    is_lazy = data.nbytes > _LARGEST_PAINTED
    # Pixels that are painted are no longer those of the file.
    found = origin.FileOrigin(image, data.name if is_lazy else "", placement, 0)
    keywords = placement.keywords() | {"name": name, "metadata": {origin.KEY: found}}
    return data if is_lazy else np.array(computed(data)), keywords, "labels"


def _lazy(images: list[Image]) -> tuple[Any, np.ndarray]:
    """A dask array of shape (t, c, z, y, x), and the part of it that napari shows first, as (c, pixels)."""
    array = lazy_frames(images)
    frames, channels, depth = array.shape[:3]
    planes = slice(None) if array.numblocks[2] == 1 else (depth - 1) // 2
    # Through dask, whose first call imports for a second. napari looks at frame 0, then the middle.
    for frame in (0, (frames - 1) // 2):
        shown = np.asarray(array[frame, :, planes])
    return array, shown.reshape(channels, -1)


def _limits(values: np.ndarray, padding: tuple[float, float] | None) -> tuple[float, float]:
    values = values.ravel()[:: values.size // _MOST_SAMPLES + 1].astype(float)
    values = values[np.isfinite(values)]
    if padding is not None:
        values = values[(values < padding[0]) | (values > padding[1])]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    return low, high if high > low else low + 1
