"""What a registration gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from .assess.comparison import Comparison
from .assess.doubt import Doubt
from .assess.landmarks import landmark_errors
from .assess.mass_change import mass_change
from .assess.motion_errors import MotionErrors
from .deformation import Deformation
from .options import Options


class Status(Enum):
    """How a run ended. ``message`` says what to try next.

    Examples
    --------
    >>> from napari_massreg import Status
    >>> Status.CONVERGED.message
    'Converged.'
    """

    CONVERGED = "Converged."
    UNFINISHED = "Unfinished: the run was stopped before it converged. Run it again to the end."
    MAX_ITERATIONS = (
        "Not converged: the iterations ran out. Raise max_iterations, smoothing or floor, "
        "or use prealign if the images are far apart."
    )
    STALLED = (
        "Not converged: no step improves the match any more. Raise smoothing, floor or tolerance, "
        "or use prealign if the images are far apart."
    )
    FOLDED = (
        "Not converged: folded cells remain. Raise smoothing or floor, "
        "or use prealign if the images are far apart."
    )

    @property
    def message(self) -> str:
        return self.value


@dataclass(frozen=True)
class Record:
    """The state after one iteration."""

    level: int  # 0 is the images' own grid; the run starts on the highest level
    iteration: int  # counted from 1 on each level
    shape: tuple[int, ...]  # of this level's grid
    residual: float
    energy: float
    linear_iterations: int
    step_length: float
    folded_cells: int


@dataclass(frozen=True, eq=False)
class Result:
    """A registration's outcome. Check ``converged`` and ``doubts`` before you use the rest.

    Attributes
    ----------
    status : Status
        How the run ended; ``converged`` is its short form.
    doubts : tuple of str
        Why this may not be the true motion, each with a remedy. Empty if there is no such sign.
    mismatch_before, mismatch_after : float
        ‖difference‖₂ / ‖reference − offset‖₂ where both images see, without and with the deformation.
    warped : ndarray
        The template's mass, carried to the reference's frame, in the template's own values.
    difference : ndarray
        ``warped``, scaled to the reference's total, minus the reference; 0 where not ``covered``.
    covered : ndarray of bool
        The reference's pixels that the template saw.
    mass_change : ndarray
        Each reference pixel's mass over the mass that was carried there, smoothed to the noise.
    landmark_errors : ndarray or None
        For each pair of landmarks, how far the map leaves it apart, in the units of the spacing. None if no
        landmarks were given.
    keeps_mass : bool
        Whether the fit took mass as kept, so that compression brightens. With ``sources="auto"`` the images
        decide.
    mass_outside : float
        The fraction of the template's mass that lies outside the reference's view, which ``warped`` lacks.
    deformation : Deformation
        The map, for other images and for points.
    uncertainty : ndarray or None
        The standard deviation of each component of ``deformation.displacement``, in pixels and of its shape.
        It takes in noise, missing texture and wrong minima. It is computed when it is first read, which takes
        nearly as long as the run did. None for an exact match.
    residual : float
        The largest mismatch of the solver's own densities in any pixel (the paper's DMP).
    energy : float
        The elastic energy (the paper's Elas), without the curvature term.
    densities, mass_factor
        The (ρ_R, ρ_T) that were matched, and s in V·ρ_T(φ) = s·ρ_R.
    offset : float
        The value that counts as no mass.
    options : Options
        The options, with the values that the preset chose.
    warnings : tuple of str
        What was done to the input.
    history : tuple
        A record of each iteration, with the fields of a `Step`.

    Notes
    -----
    With ``channel_axis``, ``warped``, ``difference`` and ``mass_change`` have the images' own shape, and
    ``covered`` has that of one channel. The mismatches and ``mass_outside`` count all channels together.
    ``doubts``, ``residual``, ``densities``, ``mass_factor`` and ``offset`` are those of the channel that told
    most of the motion.

    Examples
    --------
    >>> from napari_massreg import register, samples
    >>> result = register(*samples.grey_matter())
    >>> result.converged, result.doubts
    (True, ())
    >>> f"{result.mismatch_before:.0%} → {result.mismatch_after:.0%}"
    '49% → 11%'
    """

    status: Status
    residual: float
    energy: float
    mass_factor: float
    offset: float
    warnings: tuple[str, ...]
    options: Options
    deformation: Deformation = field(repr=False)
    densities: tuple[np.ndarray, np.ndarray] = field(repr=False)
    history: tuple[Record, ...] = field(repr=False)
    warped: np.ndarray = field(repr=False)
    difference: np.ndarray = field(repr=False)
    mass_outside: float = 0.0
    _state: Any = field(default=None, repr=False)  # for a warm restart
    mismatch_before: float = math.nan
    mismatch_after: float = math.nan
    doubts: tuple[Doubt, ...] = ()
    _comparison: Comparison | None = field(default=None, repr=False)  # of the channel that told most
    keeps_mass: bool = True
    _channels: tuple[Comparison, ...] = field(default=(), repr=False)
    _channel_axis: int | None = field(default=None, repr=False)
    _find_errors: Callable[[], MotionErrors] | None = field(default=None, repr=False)

    @cached_property
    def covered(self) -> np.ndarray:
        return self._comparison.covered if self._comparison else np.ones(self.warped.shape, bool)

    @cached_property
    def mass_change(self) -> np.ndarray:
        if self._channel_axis is None:
            return leading_mass_change(self)
        changes = [
            mass_change(each) if each.pair.reference.any() else np.ones(each.covered.shape)
            for each in self._channels
        ]
        return np.stack(changes, self._channel_axis)

    @cached_property
    def uncertainty(self) -> np.ndarray | None:
        return None if self._errors is None else self._errors.deviation()

    @cached_property
    def _errors(self) -> MotionErrors | None:
        return None if self._find_errors is None else self._find_errors()

    @cached_property
    def landmark_errors(self) -> np.ndarray | None:
        landmarks = self._comparison and self._comparison.pair.landmarks
        return landmark_errors(self.deformation, landmarks) if landmarks else None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


def comparison_of(result: Result) -> Comparison | None:
    """The masses that the run compared. It serves the front ends, and is no public name."""
    return result._comparison


def errors_of(result: Result) -> MotionErrors | None:
    """The errors behind ``uncertainty``, which are computed once. It is no public name."""
    return result._errors


def leading_mass_change(result: Result) -> np.ndarray:
    """``mass_change`` of the channel that told most. It is no public name."""
    return mass_change(result._comparison) if result._comparison else np.ones(result.warped.shape)


def as_one_image(result: Result, combined: Callable[[np.ndarray], np.ndarray]) -> Result:
    """The result with one image for all its channels, which lie along axis 0, as the front ends show it.

    ``combined`` must be linear. ``mass_change`` becomes that of the channel that told most.
    """
    warped, difference = combined(result.warped), combined(result.difference)
    return replace(result, warped=warped, difference=difference, _channels=(), _channel_axis=None)


@dataclass(frozen=True)
class Step(Record):
    """One iteration of a run in progress, as `iterate` yields it.

    Attributes
    ----------
    level, iteration, shape
        The level (0 is the finest), the iteration on it, counted from 1, and its grid's shape.
    residual, energy : float
        As in `Result`, on this level's grid.
    linear_iterations, step_length, folded_cells
        What the step took (0 for a direct solve), how much of it was accepted, and the folds after it.
    progress : float
        A rough fraction of the run's work, never decreasing; 1 on the last step alone.
    result : Result
        The run's result on the last step, and an unfinished one before it.

    Examples
    --------
    >>> from napari_massreg import iterate, samples
    >>> first, *_, last = iterate(*samples.grey_matter())
    >>> first.result.converged, last.result.converged, last.progress
    (False, True, 1.0)
    """

    progress: float
    _build: Callable[[], Result] = field(repr=False, compare=False)

    @cached_property
    def result(self) -> Result:
        """This iterate on the images' own grid: the run's result on the last step, else unfinished."""
        return self._build()
