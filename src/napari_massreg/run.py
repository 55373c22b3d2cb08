"""Choose the solver, and turn its updates into steps."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .binning import Binning
from .core.channels import ONE_DENSITY, prepared_channels
from .core.compiled import serial_blas
from .core.pair import Masses
from .deformation import Deformation, affine_of
from .delivery import delivered
from .errors import InputError
from .exact.linear import check_linear_solver
from .exact.linear.system import SolverFactory
from .exact.pair import SqpRun
from .exact.pilot import after_pilot
from .exact.polish import polished
from .exact.settings import DEFAULTS, SolverSettings
from .options import Options, needs_alpha
from .result import Record, Result, Status, Step
from .track.pair import TrackRun
from .uncertainty import ErrorSearch
from .update import Update

_UNUSED_INITIAL = (
    "initial was not used, since only one of the two runs has prealign. Give both the same prealign."
)


class Run:
    """The steps of one registration. Bad input raises here, before any solving."""

    def __init__(
        self,
        reference: np.ndarray,
        template: np.ndarray,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None = None,
        make_solver: SolverFactory | None = None,
        masks: tuple[Any, Any] = (None, None),
        landmarks: Any = None,
        settings: SolverSettings = DEFAULTS,
        channel_axis: int | None = None,
    ) -> None:
        closed = options.boundary != "open"
        self._channels = channels = prepared_channels(
            (reference, template), channel_axis, options.offset, options.contrast, masks, landmarks, closed
        )
        points = channels.pairs[min(channels.masses)].landmarks
        uses_sqp = _uses_sqp(options, make_solver is not None, points is not None, len(channels.pairs))
        guiding = list(channels.masses.values())
        earlier = initial.deformation if isinstance(initial, Result) else initial
        if binning := Binning.asked_for(guiding[0].reference.shape, spacing, options):
            guiding, points, earlier = binning.inputs(guiding, points, earlier)
            initial, spacing = earlier, binning.spacing
        if not uses_sqp:
            updates: Iterable[Update] = TrackRun(guiding, spacing, options, earlier, points)
        else:
            if earlier is not None and (affine_of(earlier) is None) != (options.prealign is None):
                # An elastic part means nothing without its own global motion.
                warnings = (*channels.warnings, _UNUSED_INITIAL)
                initial, self._channels = None, replace(channels, warnings=warnings)
            updates = self._sqp(guiding[0], spacing, options, initial, make_solver, settings)
        self._updates = binning.at_full_size(updates) if binning else updates

    def _sqp(
        self,
        masses: Masses,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None,
        make_solver: SolverFactory | None,
        settings: SolverSettings,
    ) -> Iterable[Update]:
        check_linear_solver(options.linear_solver, len(spacing), options.alpha == 0, options.curvature != 0)

        def run(masses: Masses, chosen: Options) -> Iterable[Update]:
            def solved(masses: Masses, start: Result | Deformation | None = initial) -> Iterable[Update]:
                return SqpRun(masses, spacing, chosen, start, make_solver, settings)

            if options.polish:
                return polished(masses, solved, partial(delivered, self._channels, history=()))
            return solved(masses)

        return after_pilot(masses, spacing, options, run)

    def __iter__(self) -> Iterator[Step]:
        history: tuple[Record, ...] = ()
        for update in _with_serial_blas(iter(self._updates)):
            history += (update.record,)
            progress = update.progress if update.status is Status.UNFINISHED else 1.0
            build = partial(delivered, self._channels, update, history, ErrorSearch)
            yield Step(**vars(update.record), progress=progress, _build=build)


def _uses_sqp(options: Options, has_own_solver: bool, has_landmarks: bool, channel_count: int) -> bool:
    """Whether this is one of the paper's problems. All others go to the spline solver in `track`.

    The SQP has an unknown for every pixel, one density, a closed border and constant mass.
    """
    if options.alpha == 0 and (has_landmarks or channel_count > 1):
        raise InputError(needs_alpha("landmarks") if has_landmarks else ONE_DENSITY)
    is_closed = options.boundary != "open" and options.sources == "none"
    can_serve = is_closed and not has_landmarks and channel_count == 1
    names_solver = has_own_solver or options.linear_solver != "fast"
    if names_solver and not can_serve:
        named = "make_solver" if has_own_solver else f"linear_solver={options.linear_solver!r}"
        raise InputError(
            f"{named} serves a closed border with constant mass, one channel and no landmarks. "
            "Leave it out, or use the preset 'exact'."
        )
    return can_serve and (names_solver or options.alpha == 0 or options.preset == "exact")


def _with_serial_blas(updates: Iterator[Update]) -> Iterator[Update]:
    """Limit BLAS while the solver works, but not while the caller does."""
    while True:
        with serial_blas():
            update = next(updates, None)
        if update is None:
            return
        yield update
