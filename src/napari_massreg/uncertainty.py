"""Error bars on the motion of a finished run, or of a saved one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .assess.motion_errors import MotionErrors
from .assess.relation import are_unrelated
from .assess.thumbnail import Thumbnails
from .binning import Binning, binned_shape
from .core.channels import Channels, prepared_channels
from .core.compiled import serial_blas
from .core.grid import Grid
from .deformation import Deformation
from .options import Options
from .track.uncertainty import ErrorSources

_ROUGH_CELLS = (70_000, 100_000)  # inside the masks, in 2D and 3D
_SHORTEST = 12  # cells along a binned axis


def motion_errors(
    reference: Any,
    template: Any,
    deformation: Deformation,
    options: Options,
    *,
    keeps_mass: bool | None = None,
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    channel_axis: int | None = None,
) -> MotionErrors | None:
    """The errors behind `Result.uncertainty`, from what a run was given. None for an exact match.

    ``keeps_mass`` is the result's. If it is unknown, mass is taken as kept only where the options say so.
    """
    if options.alpha == 0:
        return None
    images = np.asarray(reference, np.float64), np.asarray(template, np.float64)
    masks, closed = (mask, template_mask), options.boundary != "open"
    channels = prepared_channels(
        images, channel_axis, options.offset, options.contrast, masks, landmarks, closed
    )
    is_kept = options.sources == "none" if keeps_mass is None else keeps_mass
    return errors_of_channels(channels, deformation, options, is_kept)


def errors_of_channels(
    channels: Channels, deformation: Deformation, options: Options, keeps_mass: bool, with_gap: bool = True
) -> MotionErrors:
    """As `motion_errors`, for images that have been prepared. Without the gap they miss wrong minima."""
    guiding, points = list(channels.masses.values()), channels.pairs[min(channels.masses)].landmarks
    solved = deformation
    if binning := Binning.asked_for(deformation.shape, deformation.spacing, options):
        guiding, points, binned = binning.inputs(guiding, points, deformation)
        solved = binned or deformation
    with serial_blas():
        sources = ErrorSources(guiding, options, solved, points, keeps_mass)
        draws, gap = sources.draws, np.zeros(sources.draws.shape[1:])
        if with_gap:
            is_chance = points is None and _fits_by_chance(channels, deformation, options)
            gap = sources.gap_to_no_motion() if is_chance else sources.gap_to_opposite()
    zoom = np.divide(deformation.shape, solved.shape, dtype=np.float32).reshape(-1, *[1] * len(gap))
    return MotionErrors(deformation.shape, zoom * draws, zoom * gap, float(zoom.prod() ** (1 / zoom.size)))


def _fits_by_chance(channels: Channels, deformation: Deformation, options: Options) -> bool:
    """Whether the images are no more alike than unrelated ones. Both directions then find one false match."""
    pairs = (channels.pairs[number] for number in channels.masses)
    return all(are_unrelated(Thumbnails(each, deformation, options.match)) for each in pairs)


@dataclass(eq=False)
class ErrorSearch:
    """Finds the errors of one result when it is called, and keeps them."""

    channels: Channels
    deformation: Deformation
    options: Options
    keeps_mass: bool
    _found: MotionErrors | None = None

    def __call__(self) -> MotionErrors:
        if self._found is None:
            self._found = errors_of_channels(self.channels, self.deformation, self.options, self.keeps_mass)
        return self._found

    def roughly(self, with_gap: bool) -> MotionErrors:
        """The errors at a bounded cost, for the doubts: those of a large image are found on a binned one."""
        shape, share = self.deformation.shape, next(iter(self.channels.masses.values())).masked_shares[0]
        coarse = grid = Grid(shape, self.deformation.spacing).resized(binned_shape(shape, self.options))
        while share * coarse.cell_count > _ROUGH_CELLS[len(shape) - 2]:
            if (coarser := coarse.coarsened(_SHORTEST)).shape == coarse.shape:
                break
            coarse = coarser
        if coarse is grid and with_gap:
            return self()
        binning = tuple(round(n / m) for n, m in zip(shape, coarse.shape, strict=True))
        options = self.options if coarse is grid else replace(self.options, binning=binning)
        return errors_of_channels(self.channels, self.deformation, options, self.keeps_mass, with_gap)
