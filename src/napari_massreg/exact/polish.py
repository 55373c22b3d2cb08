"""Go on until the delivered image matches.

The solver samples a smoothed spline at the pixels' centres, while the warp integrates whole pixels. Each
restart takes most of what then differs off the solver's target: a defect correction.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..core.pair import Masses
from ..result import Result, Status
from ..update import Update, as_part

_RESTARTS = 10
_RELAXATION = 0.9
_LEAST_TARGET = 0.4  # of the floor; darker targets crush cells
_MATCHED = 0.014  # of the reference's norm
_PATIENCE = 3  # restarts in a row that gain nothing
_FIRST_SHARE = 0.4  # of the work


def polished(
    masses: Masses,
    run: Callable[..., Iterable[Update]],
    result_of: Callable[[Update], Result],
) -> Iterator[Update]:
    """The last update is that of the converged run whose delivered image is nearest, if there is one.

    ``run`` takes masses and, for a restart, a result.
    """
    start, stop = 0.0, _FIRST_SHARE
    best, least, updates = None, np.inf, run(masses)
    relaxation, last = np.full(masses.reference.shape, _RELAXATION), np.zeros(masses.reference.shape)
    for restart in range(_RESTARTS + 1):
        for update in updates:
            unfinished = replace(as_part(update, start, stop), status=Status.UNFINISHED)
            yield unfinished
        if update.status is not Status.CONVERGED:
            break
        initial = result_of(unfinished)
        carried = initial.deformation.warp(masses.template)
        difference = initial.covered * (carried * (masses.reference.sum() / carried.sum()) - masses.reference)
        size = float(np.linalg.norm(difference) / np.linalg.norm(masses.reference))
        if size < least:
            best, least, gained = update, size, restart
        if size <= _MATCHED or restart >= gained + _PATIENCE or restart == _RESTARTS:
            break
        (target, template), floor = initial.densities, initial.options.floor or 0.0
        # A large cell's mass depends on more than its centre, so its correction overshoots.
        relaxation[(difference * last < 0) & (abs(difference) > abs(last) / 2)] /= 2
        last = difference
        step = relaxation * difference / np.sqrt(np.maximum(initial.deformation.jacobian / 2, 1))
        least_target = np.minimum(target, _LEAST_TARGET * floor)
        target = np.maximum(target - (target.mean() - floor) * step, least_target)
        densities = target * (template.sum() / target.sum()), template
        # With its densities renewed, the result restarts on the finest level, multiplier and all.
        updates = run(replace(masses, densities=densities), replace(initial, densities=densities))
        start, stop = stop, stop + (1 - stop) / 4
    yield best or update
