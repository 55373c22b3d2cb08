"""Armijo backtracking, eq. (15), with the test for foldings, eq. (17)."""

from collections.abc import Callable

import numpy as np

from .problem import Iterate, Problem


def line_search(
    problem: Problem,
    start: Iterate,
    step: np.ndarray,
    merit: Callable[[Iterate], float],
    slope: float,
    length: float = 1.0,
    may_fold: np.ndarray | bool = True,
    correct: Callable[[Iterate, float], Iterate | None] | None = None,
) -> tuple[Iterate, float]:
    """The new iterate and the step's length τ, which is 0 if no step passes.

    The search begins at ``length``. Only the cells in ``may_fold`` may end folded.
    ``correct`` takes a trial and its τ, and may offer a better one.
    """
    level, settings = merit(start), problem.settings
    while length >= settings.shortest_step and np.isfinite(slope):
        trial = problem.at(start.u + length * step)
        value, corrected = merit(trial), correct(trial, length) if correct else None
        if corrected and (lower := merit(corrected)) < value:
            trial, value = corrected, lower
        descends = value <= level + settings.armijo * length * min(slope, 0)
        if descends and np.all(may_fold | ~trial.folded):
            return trial, length
        length /= 2
    return start, 0.0
