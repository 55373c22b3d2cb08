"""What each axis of a layer stands for."""

import re
from collections.abc import Sequence
from enum import Enum

import pint
from napari.components import Dims
from napari.layers import Image

_MOST_CHANNELS_GUESSED = 4


class Role(Enum):
    SLICE = "slices: register the displayed one"
    SPACE = "depth: register the volume"
    TIME = "time: register every frame"
    CHANNELS = "channels: register one, warp all"


Roles = tuple[Role, ...]

_LABELS = {
    Role.SPACE: r"[xyz]|depth|planes?",
    Role.TIME: r"t|time|frames?|gates?",
    Role.CHANNELS: r"c|ch|channels?|colou?rs?",
}


def axes_with(roles: Roles, *wanted: Role) -> list[int]:
    return [axis for axis in range(-len(roles), 0) if roles[axis] in wanted]


def stated_role(layers: Sequence[Image], axis: int) -> Role | None:
    """What the layers' own labels or units say of an axis."""
    for layer in (layer for layer in layers if axis >= -layer.ndim):
        for role, pattern in _LABELS.items():
            if re.fullmatch(rf"({pattern})( *[(\[].*)?", layer.axis_labels[axis].strip().lower()):
                return role
        if pint.get_application_registry().Quantity(1, str(layer.units[axis])).check("[time]"):
            return Role.TIME
    return None


def axis_size(layers: Sequence[Image], axis: int) -> int:
    return max(int(layer.level_shapes[0][axis]) for layer in layers if axis >= -layer.ndim)


def image_plane(layers: Sequence[Image], dims: Dims) -> list[int]:
    """The two axes on screen, passing over any that cannot be a side of an image."""
    shared = min(layer.ndim for layer in layers)
    order = [axis - dims.ndim for axis in dims.order if axis - dims.ndim >= -shared]
    sides = [
        axis
        for axis in order
        if stated_role(layers, axis) in (None, Role.SPACE)
        and axis_size(layers, axis) > _MOST_CHANNELS_GUESSED
    ]
    return sorted((sides if len(sides) >= 2 else order)[-2:])


def guessed_role(layers: Sequence[Image], axis: int) -> Role:
    """For an axis off the image plane. Only a layer that says so is taken for a volume or a series."""
    size, stated = axis_size(layers, axis), stated_role(layers, axis)
    if size == 1 or (stated is Role.SPACE and any(axis < -layer.ndim for layer in layers)):
        return Role.SLICE
    return stated or (Role.CHANNELS if size <= _MOST_CHANNELS_GUESSED else Role.SLICE)
