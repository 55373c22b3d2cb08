"""GMRES on the KKT system, with the block-triangular preconditioner [A 0; B −S], eq. (18)."""

import numpy as np

from ....core.grid import Grid
from ...model.material import Material
from .. import assembly
from ..system import Direction, KKTSystem
from .krylov import gmres
from .matrices import ProjectedJacobian, padded_direction
from .multigrid import Multigrid
from .schur import Commutator, SchurInverse


class BlockTriangularSolver:
    """The unknowns are (δu, q, δp). Without the multigrid's pressure q, λ would magnify its error."""

    def __init__(self, grid: Grid, material: Material) -> None:
        if material.curvature:
            raise ValueError(
                "The paper's multigrid has no curvature term. Use another solver, or curvature=0."
            )
        self._multigrid = Multigrid(grid, material.lam)
        self._commutator = Commutator(grid, material)

    def solve(self, system: KKTSystem, forcing: float) -> Direction:
        grid, multigrid = system.grid, self._multigrid
        jacobian, local = ProjectedJacobian(system), assembly.local_terms(system)
        epsilon, c = system.epsilon[grid.is_cell], system.residual[grid.is_cell]
        schur = SchurInverse(self._commutator, jacobian, epsilon)
        u, p = slice(local.shape[0]), slice(-grid.cell_count, None)
        elastic = slice(p.start)

        def kkt(x: np.ndarray) -> np.ndarray:
            forces = multigrid.operator @ x[elastic]
            forces[u] += local @ x[u] + jacobian.transposed(x[p])
            return np.concatenate([forces, jacobian.apply(x[u]) - epsilon * x[p]])

        def precondition(residual: np.ndarray) -> np.ndarray:
            moved = multigrid.cycle(residual[elastic])
            return np.concatenate([moved, schur.apply(jacobian.apply(moved[u]) - residual[p])])

        no_cells = np.zeros(grid.cell_count)
        rhs = np.concatenate([system.force[grid.is_unknown], no_cells, -c])
        start = np.concatenate([multigrid.cycle(rhs[elastic]), no_cells])
        # The goal is relative to c alone: relative to the force too, it lets steps ignore the constraint.
        goal = forcing * float(np.linalg.norm(c) or np.linalg.norm(rhs))
        correction, iterations = gmres(kkt, precondition, rhs - kkt(start), goal)
        solution = start + correction
        return padded_direction(grid, solution[u], solution[p], iterations)
