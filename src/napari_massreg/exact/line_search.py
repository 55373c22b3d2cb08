"""Choose a step's length, and learn from a rejected step where to damp the next one."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .problem import Iterate, Problem

# From a trial, the c that was predicted for it, and the gain that was expected, to a better trial if any.
Correction = Callable[[Iterate, np.ndarray, float], Iterate | None]


class LineSearch:
    """Armijo backtracking, eq. (15), with the test for foldings, eq. (17).

    A few badly linearised cells would cut the step for the whole image. ``damping`` holds those back instead.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._settings = problem, problem.settings
        self.damping = problem.grid.zeros(dtype=np.float32)

    def along(
        self,
        start: Iterate,
        step: np.ndarray,
        predicted_change: np.ndarray,
        merit: Callable[[Iterate], float],
        slope: float,
        most_folds: float,
        correct: Correction | None = None,
    ) -> tuple[Iterate, float]:
        """The new iterate and the step's length τ, which is 0 if no step passes."""
        level, length, settings = merit(start), 1.0, self._settings
        while length >= settings.shortest_step and np.isfinite(slope):
            trial = self._problem.at(start.u + length * step)
            value, predicted = merit(trial), start.constraint.residual + length * predicted_change
            corrected = correct(trial, predicted, -length * slope) if correct else None
            if corrected and (lower := merit(corrected)) < value:
                trial, value = corrected, lower
            if value <= level + settings.armijo * length * min(slope, 0) and trial.folded_cells <= most_folds:
                if length == 1:
                    self.damping *= 0.5 * (self.damping > settings.damping_range[0])
                return trial, length
            if length == 1:
                wrong = abs(trial.constraint.residual - predicted) > settings.badly_predicted * start.residual
                if correct:  # a feasibility step's merit has no penalty
                    rise = trial.penalty_by_cell() - start.penalty_by_cell()
                    wrong |= rise > settings.badly_penalised * abs(slope)
                self._damp_around(wrong)
            length /= 2
        return start, 0.0

    def _damp_around(self, wrong: np.ndarray) -> None:
        grid, settings = self._problem.grid, self._settings
        near, damping = ndimage.maximum_filter(grid.cells(wrong), 3), grid.cells(self.damping)
        grown = settings.damping_growth * damping[near]
        damping[near] = np.clip(grown, settings.first_damping, settings.damping_range[1])
