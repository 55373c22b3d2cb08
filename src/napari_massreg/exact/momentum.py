"""Start a descent step further along the last one, as in Nesterov's method.

W leaves out the constraint's curvature, so on a hard pair the steps creep down a curved valley. The
extrapolation follows the valley, and the step that starts from it returns to the constraint.
"""

from collections.abc import Callable

import numpy as np

from .problem import Iterate, Problem


class Momentum:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._settings = problem, problem.settings
        self._previous: np.ndarray | None = None

    def forget(self) -> None:
        self._previous = None

    def ahead_of(self, iterate: Iterate, merit: Callable[[Iterate], float]) -> Iterate:
        """The extrapolated iterate if it is better, or else the given one."""
        previous, self._previous = self._previous, iterate.u
        if previous is None or not self._settings.momentum or iterate.residual > self._settings.calm_residual:
            return iterate
        ahead = self._problem.at(iterate.u + self._settings.momentum * (iterate.u - previous))
        tangles = ahead.folded_cells > self._problem.most_folds_after(iterate)
        return ahead if merit(ahead) < merit(iterate) and not tangles else iterate
