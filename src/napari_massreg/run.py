"""Choose the solver, and turn its updates into steps."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .core.compiled import serial_blas
from .core.pair import Masses, Pair, prepared_pair
from .deformation import Deformation
from .delivery import delivered
from .errors import InputError
from .exact.linear import check_linear_solver
from .exact.linear.system import SolverFactory
from .exact.pair import SqpRun
from .exact.polish import polished
from .exact.settings import DEFAULTS, SolverSettings
from .exact.unseen import with_unseen_filled
from .options import Options, needs_alpha
from .result import Record, Result, Status, Step
from .track.pair import SplineRun
from .update import Update

_LARGE_VOLUME = 64**3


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
    ) -> None:
        self._pair, masses = prepared_pair(
            reference,
            template,
            options.offset,
            options.contrast,
            masks,
            landmarks,
            closed=options.boundary != "open",
        )
        if self._pair.landmarks and options.alpha == 0:
            raise InputError(needs_alpha("landmarks"))
        self._updates: Iterable[Update]
        if _needs_spline(options, self._pair):
            self._updates = SplineRun(masses, spacing, options, initial, self._pair.landmarks)
            return
        check_linear_solver(options.linear_solver, len(spacing), options.alpha == 0, options.curvature != 0)

        def solved(masses: Masses, start: Result | Deformation | None = initial) -> Iterable[Update]:
            return SqpRun(masses, spacing, options, start, make_solver, settings)

        def run(masses: Masses) -> Iterable[Update]:
            if options.polish:
                return polished(masses, solved, partial(delivered, self._pair, history=()))
            return solved(masses)

        has_masks = any(mask is not None for mask in masses.masks)
        self._updates = with_unseen_filled(masses, spacing, options, run) if has_masks else run(masses)

    def __iter__(self) -> Iterator[Step]:
        history: tuple[Record, ...] = ()
        for update in _with_serial_blas(iter(self._updates)):
            history += (update.record,)
            progress = update.progress if update.status is Status.UNFINISHED else 1.0
            build = partial(delivered, self._pair, update, history)
            yield Step(**vars(update.record), progress=progress, _build=build)


def _needs_spline(options: Options, pair: Pair) -> bool:
    """The SQP has an unknown for every pixel, a closed border and constant mass."""
    if options.boundary == "open" or options.sources != "none" or pair.landmarks:
        return True
    if options.preset == "exact" or options.alpha == 0 or options.linear_solver != "fast":
        return False
    is_large_volume = pair.reference.ndim == 3 and pair.reference.size > _LARGE_VOLUME
    return options.preset == "track" or is_large_volume or any(mask is not None for mask in pair.masks)


def _with_serial_blas(updates: Iterator[Update]) -> Iterator[Update]:
    """Limit BLAS while the solver works, but not while the caller does."""
    while True:
        with serial_blas():
            update = next(updates, None)
        if update is None:
            return
        yield update
