"""The merit function of a descent step, eq. (16): the augmented Lagrangian, with σ = 1/ε for each cell."""

from dataclasses import dataclass

import numpy as np

from .linear.coarse_schur import CoarseSchurCorrection
from .problem import Iterate, Problem
from .relaxation import relaxed

_FIRST_SWEEP = 3.0  # of the least gain; a cell that loses less by the step is not worth a visit


@dataclass(frozen=True)
class AugmentedLagrangian:
    """S + the fold penalty + ½‖c + shift‖²/ε, and an extra penalty on the smooth part of c."""

    problem: Problem
    epsilon: np.ndarray
    shift: np.ndarray
    coarse_schur: CoarseSchurCorrection | None

    def __call__(self, iterate: Iterate) -> float:
        c = iterate.constraint.residual
        shifted = c + self.shift
        penalty = np.vdot(shifted, shifted / self.epsilon) + np.vdot(c, self.smooth_part(c))
        return iterate.objective + float(penalty) / 2

    def derivative(self, c: np.ndarray) -> np.ndarray:
        """By c."""
        return (c + self.shift) / self.epsilon + self.smooth_part(c)

    def smooth_part(self, c: np.ndarray) -> np.ndarray:
        """The extra penalty's derivative by c."""
        gradient = self.problem.grid.zeros(dtype=np.float32)
        if self.coarse_schur:
            self.coarse_schur.add_penalty_gradient(c.astype(np.float32), gradient)
        return gradient

    def corrected(self, trial: Iterate, predicted: np.ndarray, expected_gain: float) -> Iterate | None:
        """The trial, relaxed where c is far from ``predicted`` or cells fold; None if that gains little."""
        problem, value, settings = self.problem, trial.constraint, self.problem.settings
        if problem.material.curvature:  # it keeps steps smooth, and relaxation knows only of S
            return None
        loss = np.square(value.residual - predicted) / (2 * self.epsilon) + trial.penalty_by_cell()
        least_loss = _FIRST_SWEEP * settings.least_relaxation_gain * problem.material.stiffness(problem.grid)
        losses, folded = loss[loss > least_loss], trial.folded & problem.prevent_folds
        if losses.sum() <= settings.relax_from * expected_gain and not folded.any():
            return None
        most = int(settings.relaxed_share[problem.grid.ndim > 2] * problem.grid.cell_count) + 1
        if len(losses) > most:
            least_loss = np.partition(losses, -most)[-most]
        # To first order, the mass factor and the extra penalty shift the mass that each cell is pulled to.
        derivative = self.derivative(value.residual)
        derivative -= np.vdot(problem.constraint.weights, derivative)
        mass = value.cells.volume * value.template - self.epsilon * derivative
        chosen = (loss > least_loss) | folded
        return problem.at(relaxed(problem, trial, chosen, mass, self.epsilon, least_loss / _FIRST_SWEEP))
