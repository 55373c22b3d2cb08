"""What the user chose to register, and the inputs of the workflows that it comes to."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...workflows.arrays import ArrayInput, joined
from ...workflows.inputs import ALL, ReadOptions
from ...workflows.points import in_indices
from .inputs import geometry_in_file, layer_input, lie_as_filed
from .output_grid import OutputGrid
from .placement import Placement
from .region import Region, box_around, mask_of
from .roles import Role, Roles, axes_with
from .snapshot import LayerSnapshot

Channel = (
    int | str | None
)  # a number; `ALL`; or None for the layer itself, its luminance or its channels' mean

_LARGEST_UNCUT = 2**22  # pixels; a mask on a larger image also cuts the run to the box around it
_BOX_MARGIN = 0.25  # of the box, on each side, for the tissue to move in


@dataclass(frozen=True, eq=False)
class PointSet:
    """A snapshot of a Points layer."""

    name: str
    points: np.ndarray
    placement: Placement

    def indices_in(self, layer: LayerSnapshot, space: list[int]) -> np.ndarray:
        if space[0] < -self.placement.ndim:
            raise InputError(f"The landmarks “{self.name}” have too few axes for a volume.")
        return in_indices(self.placement.to_indices_of(layer.placement, space), self.points[:, space])


@dataclass(frozen=True, eq=False)
class InputChoice:
    reference: LayerSnapshot
    template: LayerSnapshot
    roles: Roles
    slices: dict[int, int]  # the displayed index on each slice axis: the reference's, if it has that axis
    reference_channel: Channel = None
    template_channel: Channel = None
    reference_time: int = 0
    to_mean: bool = False  # a series is registered to the mean of its frames, and not to `reference_time`
    # Where a file's channels are layers of their own: all that count, in the file's order.
    reference_layers: tuple[LayerSnapshot, ...] = ()
    template_layers: tuple[LayerSnapshot, ...] = ()
    mask: Region | None = None
    template_mask: Region | None = None
    landmarks: tuple[PointSet, PointSet] | None = None
    pixel_on_pixel: bool = False
    may_crop: bool = True  # a large image, to the box around its mask

    def layers_of(self, role: str) -> tuple[LayerSnapshot, ...]:
        """The layer of "reference" or "template", with the other channels of its file."""
        return getattr(self, f"{role}_layers") or (getattr(self, role),)

    def owner(self, axis: int) -> LayerSnapshot:
        """The layer that says where the outputs lie along an axis."""
        first, second = self.reference, self.template
        if self.roles[axis] in (Role.TIME, Role.CHANNELS):
            first, second = second, first
        return first if first.has(axis) else second


class ChosenInputs:
    """A choice as the workflows take it. It reads the masks, so it belongs in a worker."""

    def __init__(self, choice: InputChoice) -> None:
        self.choice, self.grid, self.box = choice, _grid_of(choice), None
        if choice.may_crop and choice.mask is not None and math.prod(self.grid.shape) > _LARGEST_UNCUT:
            self.box = _widened(box_around(choice.mask, self.grid), self.grid.shape)
            self.grid = self.grid.cropped(self.grid.space, self.box)
        self.reference = self._input("reference", ReadOptions(channel=choice.reference_channel))
        how = ReadOptions(channel=choice.template_channel, ignore_geometry=choice.pixel_on_pixel)
        self.template = self._input("template", how)
        if self.box is not None:
            self.reference = self.reference.cropped(self.box)
            if choice.pixel_on_pixel:
                self.template = self.template.cropped(self.box)

    @property
    def reference_is_a_frame(self) -> bool:
        """Whether a series is registered to one of its own frames."""
        choice = self.choice
        is_same = choice.reference.identity == choice.template.identity and self.box is None
        return is_same and choice.reference_channel == choice.template_channel

    @cached_property
    def masks(self) -> dict[str, Any]:
        """Each on its image's own grid."""
        choice, masks = self.choice, {}
        if choice.mask is not None:
            masks["mask"] = mask_of(choice.mask, self.grid)
        if choice.template_mask is not None:
            masks["template_mask"] = mask_of(choice.template_mask, self._template_grid())
        return masks

    def landmarks(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each in its image's own indices. Two empty layers are no landmarks yet."""
        choice, space = self.choice, self.grid.space
        if choice.landmarks is None or not any(len(each.points) for each in choice.landmarks):
            return None
        fixed, moving = choice.landmarks
        if len(fixed.points) != len(moving.points):
            raise InputError(
                f"Landmarks come in pairs, but “{fixed.name}” has {len(fixed.points)} and “{moving.name}” "
                f"has {len(moving.points)}. Add or delete one."
            )
        corner = np.array([cells.start for cells in self.box]) if self.box else 0
        return (
            fixed.indices_in(choice.reference, space) - corner,
            moving.indices_in(choice.template, space) - corner * choice.pixel_on_pixel,
        )

    def notes(self, gain: float) -> list[str]:
        """What the workflows cannot know of."""
        choice, notes = self.choice, []
        if self.box is not None:
            notes.append(f"Registered the {' × '.join(map(str, self.grid.shape))} pixels around the mask.")
        for axis, index in choice.slices.items():
            if (size := choice.owner(axis).shape[axis]) > 1:
                notes.append(f"Registered only slice {index} of {size}.")
        if not math.isclose(gain, 1, rel_tol=1e-6):
            notes.append(f"To keep its total on the new pixels, its values are {gain:.3g} times as high.")
        return notes

    def _input(self, role: str, how: ReadOptions) -> ArrayInput:
        """The layers of a file's channels are one input again, as the command would read that file."""
        own, layers = getattr(self.choice, role), self.choice.layers_of(role)
        as_filed = lie_as_filed(self.choice.template, self.grid)
        if len(layers) == 1:
            return layer_input(own, self.grid, how, as_filed=as_filed)
        parts = [layer_input(layer, self.grid, how, as_filed=as_filed) for layer in layers]
        source, channel = parts[layers.index(own)], ALL if how.channel == ALL else layers.index(own)
        return joined(source, parts, [layer.name for layer in layers], replace(source.how, channel=channel))

    def _template_grid(self) -> OutputGrid:
        choice = self.choice
        own = replace(choice, reference=choice.template, slices={})
        grid = _grid_of(own)
        for axis in (axis for axis in axes_with(grid.roles, Role.SLICE) if axis >= -self.grid.ndim):
            grid = replace(grid, placement=grid.placement.with_axis_of(self.grid.placement, axis))
        return grid.cropped(grid.space, self.box) if self.box and choice.pixel_on_pixel else grid


def _widened(box: list[slice], shape: tuple[int, ...]) -> tuple[slice, ...]:
    margins = (int(_BOX_MARGIN * (cells.stop - cells.start)) for cells in box)
    return tuple(
        slice(max(cells.start - margin, 0), min(cells.stop + margin, size))
        for cells, margin, size in zip(box, margins, shape, strict=True)
    )


def _grid_of(choice: InputChoice) -> OutputGrid:
    roles = choice.roles
    for role, most, words in ((Role.SPACE, 3, "a volume"), (Role.TIME, 1, "a series")):
        if roles.count(role) > most:
            raise InputError(f"Two axes are set to {words}. Set one of them to something else.")
    placement = choice.reference.placement.last(len(roles))
    for axis in axes_with(roles, Role.SLICE, Role.TIME, Role.CHANNELS):
        if choice.owner(axis).has(axis):
            placement = placement.with_axis_of(choice.owner(axis).placement, axis)
    for name, layer in (("template", choice.template), ("reference", choice.reference)):
        if not layer.has(axes_with(roles, Role.SPACE)[0]):
            raise InputError(
                f"The {name} “{layer.name}” is not a volume. "
                "Choose another layer, or register only the displayed slice."
            )
    owners = {axis: choice.owner(axis) for axis in range(-len(roles), 0)}
    sizes = tuple(owner.shape[axis] if owner.has(axis) else 1 for axis, owner in owners.items())
    grid = OutputGrid(
        placement, roles, sizes, geometry_in_file(choice.reference, axes_with(roles, Role.SPACE))
    )
    return grid.cropped(list(choice.slices), [slice(i, i + 1) for i in choice.slices.values()]).trimmed()
