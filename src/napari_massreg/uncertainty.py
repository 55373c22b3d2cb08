"""Error bars on the motion of a finished run, or of a saved one."""

from typing import Any

import numpy as np

from .assess.motion_errors import MotionErrors
from .binning import Binning
from .core.channels import Channels, prepared_channels
from .core.compiled import serial_blas
from .deformation import Deformation
from .options import Options
from .track.uncertainty import draws_and_gap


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
    channels: Channels, deformation: Deformation, options: Options, keeps_mass: bool
) -> MotionErrors:
    """As `motion_errors`, for images that have been prepared."""
    guiding, points = list(channels.masses.values()), channels.pairs[min(channels.masses)].landmarks
    solved = deformation
    if binning := Binning.asked_for(deformation.shape, deformation.spacing, options):
        guiding, points = list(map(binning.masses, guiding)), binning.landmarks(points)
        solved = binning.deformation(deformation) or deformation
    with serial_blas():
        draws, gap = draws_and_gap(guiding, options, solved, points, keeps_mass)
    zoom = np.divide(deformation.shape, solved.shape, dtype=np.float32).reshape(-1, *[1] * len(gap))
    return MotionErrors(deformation.shape, zoom * draws, zoom * gap)
