"""An exact solve of the KKT system, for the coarsest grids.

With δp eliminated, the matrix W + (ΠB)ᵀσ(ΠB), where σ = 1/ε, is a positive definite band plus a term of
rank two.
"""

import numpy as np
from scipy import linalg

from ...core.grid import Grid
from ..model.material import Material
from .banded import band_layout
from .system import Direction, KKTSystem


class DirectSolver:
    def __init__(self, grid: Grid, material: Material) -> None:
        self._layout = band_layout(grid, material)

    def solve(self, system: KKTSystem, forcing: float = 0.0) -> Direction:
        grid, layout = system.grid, self._layout
        rows = system.jacobian.rows.reshape(-1, grid.size)[:, grid.is_cell].astype(float)
        sigma, w, c = (
            1 / system.epsilon[grid.is_cell],
            system.weights[grid.is_cell],
            system.residual[grid.is_cell],
        )

        def transposed(p: np.ndarray | float) -> np.ndarray:
            return np.bincount(layout.stencils.ravel(), (rows * p).ravel(), layout.count + 1)[:-1]

        elements = layout.squares(rows) * sigma
        layout.add_squares(system.penalty_jacobian, elements)
        band = layout.of_elements(elements)
        band += layout.stiffness
        band[0] *= 1 + 1e-14  # rounding must not make the matrix indefinite

        total = transposed(1.0)
        rhs = system.force.ravel()[layout.unknowns] - transposed(sigma * c - w @ (sigma * c))
        low_rank = np.stack([total, transposed(sigma * w)], axis=1)
        solved = linalg.solveh_banded(
            band, np.column_stack([rhs, low_rank]), overwrite_ab=True, lower=True, check_finite=False
        )
        capacitance = np.array([[0, -1], [-1, -w @ (sigma * w)]]) + low_rank.T @ solved[:, 1:]
        step = solved[:, 0] - solved[:, 1:] @ np.linalg.solve(capacitance, low_rank.T @ solved[:, 0])

        u, multiplier = grid.zeros(grid.ndim), grid.zeros()
        u.ravel()[layout.unknowns] = step
        change = (rows * np.append(step, 0)[layout.stencils]).sum(axis=0)
        multiplier[grid.is_cell] = sigma * (c + change - w * (total @ step))
        return Direction(u, multiplier, 0)
