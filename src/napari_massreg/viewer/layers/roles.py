"""What each axis of a layer stands for."""

import re
from collections.abc import Mapping, Sequence
from enum import Enum

import pint
from napari.components import Dims
from napari.layers import Image

_MOST_CHANNELS_GUESSED = 4


class Role(Enum):
    SPACE = "a volume of {} slices"
    TIME = "a series of {} frames"
    CHANNELS = "{} channels"
    SLICE = "only the displayed one of {}"


Roles = tuple[Role, ...]

_LABELS = {
    Role.SPACE: r"[xyz]|depth|planes?",
    Role.TIME: r"t|time|frames?|gates?",
    Role.CHANNELS: r"c|ch|channels?|colou?rs?",
}


def axes_with(roles: Roles, *wanted: Role) -> list[int]:
    return [axis for axis in range(-len(roles), 0) if roles[axis] in wanted]


def role_by_name(label: str, unit: object) -> Role | None:
    for role, pattern in _LABELS.items():
        if re.fullmatch(rf"({pattern})( *[(\[].*)?", label.strip().lower()):
            return role
    return Role.TIME if pint.get_application_registry().Quantity(1, str(unit)).check("[time]") else None


def stated_role(layers: Sequence[Image], axis: int) -> Role | None:
    """What the layers' own labels or units say of an axis."""
    named = (role_by_name(one.axis_labels[axis], one.units[axis]) for one in layers if axis >= -one.ndim)
    return next(filter(None, named), None)


def axis_size(layers: Sequence[Image], axis: int) -> int:
    return max(int(layer.level_shapes[0][axis]) for layer in layers if axis >= -layer.ndim)


def image_plane(layers: Sequence[Image], dims: Dims, answers: Mapping[int, Role]) -> list[int]:
    """The two axes on screen, passing over any that cannot be a side of an image."""
    shared = min(layer.ndim for layer in layers)
    order = [axis - dims.ndim for axis in dims.order if axis - dims.ndim >= -shared]
    sides = [
        axis
        for axis in order
        if (answers.get(axis) or stated_role(layers, axis)) not in (Role.TIME, Role.CHANNELS)
        and axis_size(layers, axis) > _MOST_CHANNELS_GUESSED
    ]
    return sorted((sides if len(sides) >= 2 else order)[-2:])


def roles_of(reference: Image, template: Image, dims: Dims, answers: Mapping[int, Role]) -> Roles:
    """The user's ``answers``, or else what the layers say, or else what such layers most often are."""
    layers = [reference, template]
    plane, ndim = image_plane(layers, dims, answers), max(reference.ndim, template.ndim)
    # An answer for an axis that was rolled onto the screen holds for the one that left it.
    rolled = [answers[axis] for axis in plane if axis in answers]
    roles = dict.fromkeys(plane, Role.SPACE)
    for axis in (axis for axis in range(-ndim, 0) if axis not in plane):
        size, stated = axis_size(layers, axis), stated_role(layers, axis)
        if axis in answers:
            roles[axis] = answers[axis]
        elif rolled and stated in (None, Role.SPACE):
            roles[axis] = rolled.pop()
        elif size == 1 or (stated is Role.SPACE and axis < -min(reference.ndim, template.ndim)):
            roles[axis] = Role.SLICE
        elif stated is not None or size <= _MOST_CHANNELS_GUESSED:
            roles[axis] = stated or Role.CHANNELS
    free = [axis for axis in range(-ndim, 0) if axis not in roles]
    needs_time = free and free[0] >= -template.ndim and (reference is template or free[0] < -reference.ndim)
    if needs_time and Role.TIME not in roles.values():
        roles[free.pop(0)] = Role.TIME
    if (
        free
        and free[-1] >= -min(reference.ndim, template.ndim)
        and list(roles.values()).count(Role.SPACE) == 2
    ):
        roles[free.pop()] = Role.SPACE
    return tuple(roles.get(axis, Role.SLICE) for axis in range(-ndim, 0))
