"""What the user chose to register, and the arrays that it comes to."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...prepare.checks import check_shape
from .output_grid import OutputGrid
from .reading import Reading, read_onto
from .region import Region, restricted
from .roles import Role, Roles, axes_with
from .snapshot import LayerSnapshot


@dataclass(frozen=True, eq=False)
class InputChoice:
    reference: LayerSnapshot
    template: LayerSnapshot
    roles: Roles
    slices: dict[int, int]  # the displayed index on each slice axis: the reference's, if it has that axis
    reference_channel: int = 0
    template_channel: int = 0
    reference_time: int = 0
    region: Region | None = None


def _picked(array: np.ndarray, channel: int, ndim: int) -> np.ndarray:
    """One channel of an array of shape (channels, colour, space)."""
    return array[np.unravel_index(channel, array.shape[:-ndim])] if array.ndim > ndim else array


class Pair:
    """A choice on the reference's grid. Making one reads the reference, so it belongs in a worker."""

    def __init__(self, choice: InputChoice) -> None:
        self.choice, self.grid, self.mask = choice, _frame_of(choice), None
        if choice.region is not None:
            self.grid, self.mask = restricted(self.grid, choice.region, choice.reference_time)
        check_shape(self.grid.shape, "reference" if choice.region is None else "region")
        self.reference_reading = read_onto(
            choice.reference, self.grid, "density", "reference", time=choice.reference_time
        )
        self.reference = _picked(self.reference_reading.array, choice.reference_channel, len(self.grid.shape))

    def read_template(self, time: int = 0) -> Reading:
        weigh = self.choice.region is None
        return read_onto(self.choice.template, self.grid, "density", "template", time=time, weigh=weigh)

    def solved_channel(self, template: np.ndarray) -> np.ndarray:
        return _picked(template, self.choice.template_channel, len(self.grid.shape))

    def masked(self, image: np.ndarray, partner: np.ndarray) -> np.ndarray:
        """``image``, but off the mask a copy of its partner, so that nothing there asks to move."""
        if self.mask is None:
            return image
        floor = min(0.0, image.min(), partner.min())
        own, other = ((each[self.mask] - floor).sum() for each in (image, partner))
        if not (own and other):
            raise InputError("One of the images is empty inside the region. Mark a part with content.")
        return np.where(self.mask, image, floor + (partner - floor) * (own / other))

    def notes(self, reading: Reading) -> list[str]:
        """What was done to the layers on the way to the solver."""
        choice, size = self.choice, " × ".join(map(str, self.grid.shape))
        notes = []
        if choice.region is not None:
            notes.append(f"Registered the region of {size} pixels.")
        for axis, index in choice.slices.items():
            if _owner(choice, axis).shape[axis] > 1:
                notes.append(f"Registered slice {index} of axis {axis} only.")
        if reading.resampled or reading.outside:
            notes.append(
                f"The template was resampled onto the reference's grid; {100 * reading.outside:.3g}% of its "
                "mass fell outside."
                if choice.region is None
                else "The template was resampled onto the region's grid."
            )
        if not math.isclose(reading.gain, 1, rel_tol=1e-6):
            notes.append(
                f"To keep its total on the new pixels, its values are {reading.gain:.3g} times as high."
            )
        return notes


def _owner(choice: InputChoice, axis: int) -> LayerSnapshot:
    """The layer that says where the outputs lie along an axis."""
    first, second = choice.reference, choice.template
    if choice.roles[axis] in (Role.TIME, Role.CHANNELS):
        first, second = second, first
    return first if first.has(axis) else second


def _frame_of(choice: InputChoice) -> OutputGrid:
    roles = list(choice.roles)
    for role, most, words in ((Role.SPACE, 3, "depth"), (Role.TIME, 1, "time")):
        if roles.count(role) > most:
            raise InputError(f"Two axes are set to {words}. Set one of them to slices or channels.")
    placement = choice.reference.placement.last(len(roles))
    for axis in axes_with(choice.roles, Role.SLICE, Role.TIME, Role.CHANNELS):
        placement = placement.with_axis_of(_owner(choice, axis).placement, axis)
    for axis in axes_with(choice.roles, Role.SPACE, Role.TIME):
        needed = {"template": choice.template} | (
            {"reference": choice.reference} if roles[axis] is Role.SPACE else {}
        )
        whole = "volume" if roles[axis] is Role.SPACE else "series"
        for name, source in needed.items():
            if not source.has(axis):
                raise InputError(
                    f"The {name} “{source.name}” is not a {whole}: "
                    f"it has no axis {axis}. Set that axis to slices, or choose another layer."
                )
    sizes = tuple(_owner(choice, axis).shape[axis] for axis in range(-len(roles), 0))
    box = [slice(index, index + 1) for index in choice.slices.values()]
    return OutputGrid(placement, choice.roles, sizes).cropped(list(choice.slices), box).trimmed()
