"""An exact solve for the unknowns of the stiffest cells, around the multigrid cycle.

Where cells are crushed or under high pressure, rows are up to a million times stiffer than the elasticity.
No smoother resolves that, and conjugate gradients would spend all their iterations there. Such cells form
small or thin patches, so a sparse factorisation of their block is cheap.
"""

import numpy as np
from scipy import sparse

from ...core.grid import Grid
from ..model import stencil
from ..model.elasticity import laplacian_couplings, laplacian_diagonal
from ..model.material import Material
from ..settings import SolverSettings
from .cholesky import Cholesky
from .multigrid import Operator
from .system import KKTSystem


def stiff_cells(system: KKTSystem, settings: SolverSettings) -> np.ndarray:
    """The cells whose rows are too stiff for the cycle, in ascending order."""
    grid, penalties = system.grid, system.penalty_jacobian
    # In 3D the factor fills in too much, and the curvature's stencil is wider than the block's.
    if grid.ndim > 2 or system.material.curvature:
        return np.empty(0, int)
    of_constraint, of_penalties = np.multiply(settings.stiff_rows, system.material.stiffness(grid))
    excess = np.bincount(penalties.cells, penalties.squared_norms, grid.size) / of_penalties
    if not system.feasibility:  # where ε is near 0 for all cells
        excess += system.jacobian.squared_norms / np.where(
            grid.is_cell, of_constraint * system.epsilon, np.inf
        )
    cells, most = np.flatnonzero((excess > 1) & grid.is_cell), settings.most_stiff_cells
    return np.sort(cells[np.argsort(excess[cells])[-most:]])


class Deflation:
    """Preconditions H = A + Rᵀ·diag(weight)·R by Q + (I − QH)·cycle·(I − HQ).

    Q inverts the block of H that belongs to the unknowns that shape ``cells``.
    """

    def __init__(
        self, system: KKTSystem, material: Material, weight: np.ndarray, cells: np.ndarray, cycle: Operator
    ) -> None:
        grid, self._cycle = system.grid, cycle
        chosen = np.zeros(grid.ndim * grid.size, bool)
        chosen[cells[:, None] + stencil.stacked_offsets(grid)] = True
        chosen &= grid.is_unknown.ravel()
        unknowns = np.flatnonzero(chosen)
        rows = _rows_of(system, material, weight, unknowns)
        self._factor = Cholesky(rows[:, unknowns].T)
        rows.data[chosen[rows.indices]] = 0
        rows.eliminate_zeros()
        self._unknowns, self._neighbours = unknowns, np.unique(rows.indices)
        self._coupling = rows[:, self._neighbours]
        self._transposed = self._coupling.T.tocsr()

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> None:
        own, rest = residual[self._unknowns], residual.copy()
        rest[self._unknowns] = 0
        rest[self._neighbours] -= self._transposed @ self._factor.solve(own)
        self._cycle(rest, out)
        out[self._unknowns] = self._factor.solve(own - self._coupling @ out[self._neighbours])


def _rows_of(
    system: KKTSystem, material: Material, weight: np.ndarray, unknowns: np.ndarray
) -> sparse.csr_array:
    """Some rows of H, with a column for each entry of a flattened displacement."""
    grid, penalties = system.grid, system.penalty_jacobian
    component, face = np.divmod(unknowns, grid.size)
    shaped = np.zeros(grid.size, bool)
    shaped[face[:, None] - stencil.flat_offsets(grid)[component]] = True
    cells, own = np.flatnonzero(shaped & grid.is_cell), np.flatnonzero(shaped[penalties.cells])
    offsets, jacobian = stencil.stacked_offsets(grid), system.jacobian.rows.reshape(-1, grid.size)
    faces = np.take_along_axis(offsets.reshape(grid.ndim, -1), stencil.own_faces(grid.ndim), 1).ravel()
    divergence = np.tile([-1.0, 1.0], (len(cells), grid.ndim))
    roots = np.sqrt(weight[np.concatenate([cells, grid.size + own])], dtype=float)[:, None]
    squared = sparse.vstack(
        [
            _matrix(
                grid,
                roots * np.concatenate([jacobian[:, cells].T, penalties.weights[own]]),
                np.concatenate([cells, penalties.cells[own]])[:, None] + offsets,
            ),
            _matrix(grid, np.sqrt(1 + material.lam) * divergence, cells[:, None] + faces),
        ],
        format="csr",
    )
    couplings = laplacian_couplings(grid)[component]
    laplacian = _matrix(
        grid,
        np.column_stack([laplacian_diagonal(grid, float).ravel()[unknowns], -couplings, -couplings]),
        unknowns[:, None] + np.array([0, *grid.strides, *np.negative(grid.strides)]),
    )
    return squared[:, unknowns].T.tocsr() @ squared + material.shear * laplacian


def _matrix(grid: Grid, values: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Rows of equal length, which are zero where there is no unknown."""
    count, width = values.shape
    entries = (values * grid.is_unknown.ravel()[columns]).ravel(), columns.ravel()
    return sparse.csr_array((*entries, width * np.arange(count + 1)), shape=(count, grid.ndim * grid.size))
