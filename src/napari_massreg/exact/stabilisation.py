"""The ε of the stabilised KKT system, which is 1/σ in the merit function, eq. (16)."""

import numpy as np

from .model.stencil import CellOperator
from .problem import Iterate, Problem

_LEAST_VOLUME, _LEAST_NORM = 0.03, 1e-8  # keep ε finite and positive in crushed and in black cells


class Stabilisation:
    """ε is ``scale`` times each cell's ``unit``, at which constraint and elasticity are equally stiff."""

    def __init__(self, problem: Problem, scale: float, regularised: bool) -> None:
        self._settings, self._stiffness = problem.settings, problem.material.stiffness(problem.grid)
        self.scale, self.unit, self._steps = scale, np.empty(0), 0
        # With α, the constraint is meant to stay soft, and hardening it early ends higher.
        self._soft_steps = np.inf if regularised else problem.settings.soft_steps

    def refit(self, iterate: Iterate, jacobian: CellOperator, multiplier: np.ndarray) -> None:
        """Treat dark and bright cells alike, and be stiffer where strain or pressure is severe."""
        value = iterate.constraint
        volume = np.maximum(abs(value.cells.volume), _LEAST_VOLUME)
        pressure = abs(multiplier * value.template) / self._stiffness
        severity = np.maximum(volume, 1 / np.sqrt(volume))
        severity *= np.maximum(pressure / self._settings.high_pressure, 1)
        unit = (jacobian.squared_norms / (4 * severity) + _LEAST_NORM) / self._stiffness
        # A row's norm leaps when its cell crosses an edge, and a merit function that leaps with it can cycle.
        self.unit = unit * (self.unit / unit) ** self._settings.epsilon_memory if len(self.unit) else unit

    def shrink(self, lags: bool) -> None:
        """A soft constraint allows long steps and cheap solves, so it hardens slowly unless it ``lags``."""
        settings = self._settings
        self._steps += 1
        if lags or self._steps > self._soft_steps:
            factor = (settings.lagging_shrink if lags else settings.steady_shrink)[
                self.scale <= settings.slow_below
            ]
            least = settings.slow_below if self.scale > settings.slow_below else settings.least_epsilon
            self.scale = max(self.scale / factor, least)
