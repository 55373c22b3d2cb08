"""Choose a step's length, and learn from a rejected step where to damp the next one."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .problem import Point, Problem

_ARMIJO = 1e-4  # η
_SHORTEST_STEP = 1e-3
_BADLY_PREDICTED = 0.3  # of the residual
_FIRST_DAMPING, _DAMPING_GROWTH, _MOST_DAMPING, _LEAST_DAMPING = 0.3, 3.0, 100.0, 0.05


class LineSearch:
    """Armijo backtracking with a test for foldings.

    A few badly linearised cells would cut the step for the whole image. ``damping`` holds those back instead.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.damping = problem.grid.zeros(dtype=np.float32)

    def along(
        self,
        start: Point,
        step: np.ndarray,
        predicted_change: np.ndarray,
        merit: Callable[[Point], float],
        slope: float,
        forbid_folds: bool,
    ) -> tuple[Point, float]:
        """The new point and the step's length, which is 0 if no step passes."""
        level, length = merit(start), 1.0
        while length >= _SHORTEST_STEP and np.isfinite(slope):
            trial = self._problem.at(start.match.u + length * step)
            if merit(trial) <= level + _ARMIJO * length * min(slope, 0) and not (
                forbid_folds and trial.folded_cells
            ):
                if length == 1:
                    self.damping *= 0.5 * (self.damping > _LEAST_DAMPING)
                return trial, length
            if length == 1:
                error = abs(trial.match.mismatch - start.match.mismatch - predicted_change)
                self._damp_around(error > _BADLY_PREDICTED * start.residual)
            length /= 2
        return start, 0.0

    def _damp_around(self, wrong: np.ndarray) -> None:
        grid = self._problem.grid
        near, damping = ndimage.maximum_filter(grid.cells(wrong), 3), grid.cells(self.damping)
        damping[near] = np.clip(_DAMPING_GROWTH * damping[near], _FIRST_DAMPING, _MOST_DAMPING)
