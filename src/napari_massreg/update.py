"""What a solver's run reports after each iteration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .deformation import Deformation
from .options import Options
from .result import Record, Status


@dataclass(frozen=True)
class Solution:
    """An iterate on the images' own grid."""

    deformation: Deformation
    record: Record
    options: Options  # with the values that were chosen from the images
    densities: tuple[np.ndarray, np.ndarray]
    mass_factor: float
    state: Any = None  # for a warm restart of the SQP
    keeps_mass: bool = True  # whether the fit took mass as kept
    channel: int = 0  # of those that the solver was given, the one that told most; the figures are its own
    fit: Any = None  # the spline solver's `Model` and its last `Estimate`
    warnings: tuple[str, ...] = ()  # what the solver has chosen that the user should know


@dataclass(frozen=True)
class Update:
    record: Record
    status: Status  # unfinished on all but the last
    progress: float
    solution: Callable[[], Solution]  # costly, so left to those who ask


def as_part(update: Update, start: float, stop: float) -> Update:
    """The update of a run that takes up a part of the whole progress."""
    return replace(update, progress=start + (stop - start) * update.progress)
