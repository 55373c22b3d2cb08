"""The regularised problem's step, for eq. (1): GMRES on W + (ΠB)ᵀ(ΠB)/ε, with algebraic multigrid."""

import numpy as np
import pyamg

from ....core.grid import Grid
from ...model.material import Material
from .. import assembly
from ..system import Direction, KKTSystem
from .krylov import gmres
from .matrices import ProjectedJacobian, padded_direction, with_short_indices

# The goal is a share of the right-hand side, which holds c/ε. At the plain forcing the SQP needs more steps.
_TIGHTENING = 0.1


class AlgebraicMultigridSolver:
    """Its cost grows as ε shrinks, so it cannot serve the exact constraint."""

    def __init__(self, grid: Grid, material: Material) -> None:
        self._elasticity = assembly.stiffness(grid, material)
        self._translations = np.repeat(np.eye(grid.ndim), grid.is_unknown.sum(axis=1), axis=0)

    def solve(self, system: KKTSystem, forcing: float) -> Direction:
        grid, jacobian = system.grid, ProjectedJacobian(system)
        weight, c = 1 / system.epsilon[grid.is_cell], system.residual[grid.is_cell]
        stiffness = self._elasticity + assembly.local_terms(system)
        # Π changes the matrix by rank two only, so the hierarchy is built without it.
        penalty = jacobian.unprojected.T @ jacobian.unprojected.multiply(weight[:, None])
        hierarchy = pyamg.smoothed_aggregation_solver(
            with_short_indices(stiffness + penalty),
            B=self._translations,
            smooth=("jacobi", {"weighting": "local"}),
            max_coarse=100,
        )
        rhs = system.force[grid.is_unknown] - jacobian.transposed(weight * c)
        step, iterations = gmres(
            lambda u: stiffness @ u + jacobian.transposed(weight * jacobian.apply(u)),
            hierarchy.aspreconditioner().matvec,
            rhs,
            _TIGHTENING * forcing * float(np.linalg.norm(rhs)),
        )
        return padded_direction(grid, step, weight * (c + jacobian.apply(step)), iterations)
