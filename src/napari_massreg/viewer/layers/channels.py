"""A layer's channels: those along its own axes, and the layers of its file's other channels."""

import math

from napari.components import ViewerModel
from napari.layers import Image, Layer

from .origin import channel_in_file, share_a_file
from .placement import Placement
from .roles import Role, Roles, axes_with, axis_size

_COLOURS = ("red", "green", "blue", "alpha")


def other_channels(viewer: ViewerModel, layer: Layer | None) -> list[Image]:
    """The layers that the reader made of the other channels of this layer's file."""
    images = [one for one in viewer.layers if isinstance(one, Image)]
    return [one for one in images if layer is not None and share_a_file(layer.metadata, one.metadata)]


def channel_layers(viewer: ViewerModel, layer: Image, partner: Layer | None) -> list[Image]:
    """The layer and those of its `other_channels` that still lie as it does, in the file's order.

    If the ``partner`` that it is registered with is one of them, they are not misplaced alike.
    """
    others, place = other_channels(viewer, layer), Placement.of(layer)
    alike = [
        one
        for one in others
        if partner not in others and one.data.shape == layer.data.shape
        if place.agrees_with(Placement.of(one), range(-layer.ndim, 0))
    ]
    return sorted([layer, *alike], key=lambda one: channel_in_file(one.metadata))


def channel_names(layer: Image, roles: Roles) -> list[str]:
    """Of the channels along the layer's own axes, flattened, with colour last."""
    count = math.prod(
        axis_size([layer], axis) for axis in axes_with(roles, Role.CHANNELS) if axis >= -layer.ndim
    )
    if not layer.rgb:
        return [str(channel) for channel in range(count)]
    colours = _COLOURS[: layer.data.shape[-1]]
    return [f"{channel}, {colour}" if count > 1 else colour for channel in range(count) for colour in colours]
