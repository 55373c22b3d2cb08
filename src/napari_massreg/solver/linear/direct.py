"""An exact solve of the KKT system, for the coarsest grids.

With δp eliminated, the matrix W + (ΠB)ᵀ(ΠB)/ε is a positive definite band plus a term of rank two.
"""

import numpy as np
from scipy import linalg, sparse

from ...model.grid import Grid
from ...model.material import Material
from . import assembly
from .system import Direction, KKTSystem


def factorisation_flops(grid: Grid) -> float:
    bandwidth = 2 * grid.ndim * grid.cell_count / max(grid.shape)
    return grid.ndim * grid.cell_count * bandwidth**2


class DirectSolver:
    def __init__(self, grid: Grid, material: Material) -> None:
        self._elasticity = assembly.elasticity(grid, material)
        # The band is narrowest when the longest axis varies slowest.
        position = np.nonzero(grid.is_unknown.reshape(grid.ndim, *grid.padded))
        self._order = np.lexsort([position[0], *(position[1 + axis] for axis in np.argsort(grid.shape))])
        self._rank = np.argsort(self._order)

    def solve(self, system: KKTSystem, forcing: float = 0.0) -> Direction:
        grid = system.grid
        jacobian, sigma = assembly.jacobian(system.jacobian), 1 / system.epsilon[grid.is_cell]
        w, c = system.weights[grid.is_cell], system.residual[grid.is_cell]
        total, pressure = jacobian.sum(axis=0), sigma * c
        rhs = system.force[grid.is_unknown] - (jacobian.T @ pressure - total * (w @ pressure))
        band = (
            self._elasticity + assembly.local_terms(system) + jacobian.T @ jacobian.multiply(sigma[:, None])
        )
        low_rank = np.stack([total, jacobian.T @ (sigma * w)], axis=1)
        solved = self._solve_band(band.tocoo(), np.column_stack([rhs, low_rank]))
        capacitance = np.array([[0, -1], [-1, -w @ (sigma * w)]]) + low_rank.T @ solved[:, 1:]
        step = solved[:, 0] - solved[:, 1:] @ np.linalg.solve(capacitance, low_rank.T @ solved[:, 0])
        u, multiplier = grid.zeros(grid.ndim), grid.zeros()
        u[grid.is_unknown] = step
        multiplier[grid.is_cell] = sigma * (c + jacobian @ step - w * (total @ step))
        return Direction(u, multiplier, 0)

    def _solve_band(self, matrix: sparse.coo_array, rhs: np.ndarray) -> np.ndarray:
        row, column = self._rank[matrix.row], self._rank[matrix.col]
        lower = row >= column
        depth = (row - column)[lower]
        band = np.zeros((depth.max() + 1, len(rhs)), order="F")
        band[depth, column[lower]] = matrix.data[lower]
        band[0] *= 1 + 1e-14  # rounding must not make the matrix indefinite
        solved = linalg.solveh_banded(
            band, rhs[self._order], overwrite_ab=True, lower=True, check_finite=False
        )
        return solved[self._rank]
