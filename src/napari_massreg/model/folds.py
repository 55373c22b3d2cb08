"""The penalty that keeps simplices from turning over: ½ Σ stiffness · max(0, θV − a)².

``a`` is a simplex's relative volume and V its cell's. The sum vanishes on well-shaped cells, so it is held
as a list of the simplices that are too thin.
"""

from functools import cache

import numpy as np

from ..support.compiled import parallel_for, vector_kernel
from . import cells, stencil
from .grid import Grid

THINNEST_SHARE = 0.3  # θ


@cache
def _gradient_weights(ndim: int) -> np.ndarray:
    """The weight of each stencil entry in ∂u_k/∂x_j on each simplex: ``(k, entries, j · simplices)``."""
    weights, edges = cells.node_weights(ndim), cells.simplex_edges(ndim)
    by_axis = 2 * (weights[:, edges[..., 1]] - weights[:, edges[..., 0]])
    return np.ascontiguousarray(by_axis.transpose(0, 3, 2, 1))


class FoldPenalty:
    """The penalty at one displacement, as ½‖r‖² with a residual r for each thin simplex."""

    def __init__(
        self, grid: Grid, u: np.ndarray, volume: np.ndarray, smallest: np.ndarray, stiffness: np.ndarray
    ) -> None:
        self._grid = grid
        self._cells = np.flatnonzero((smallest < THINNEST_SHARE * volume) & (stiffness > 0))
        self._root = np.sqrt(stiffness[self._cells])
        ndim, simplex_count = grid.ndim, len(cells.simplex_edges(grid.ndim))
        self._local = np.empty((len(self._cells), *stencil.entries(ndim).shape[:2]))
        self._shortfall = np.empty((len(self._cells), simplex_count))
        if len(self._cells):
            at = self._cells[:, None, None] + stencil.flat_offsets(grid)
            self._local = np.ascontiguousarray(grid.with_mirrored_padding(u)[np.arange(ndim)[:, None], at])
            self._sweep(np.empty(0, np.int64), np.empty((0, 0, 0), np.float32))
        self.value = 0.5 * float(np.square(self._root[:, None] * self._shortfall).sum())

    def _sweep(self, first_row: np.ndarray, rows: np.ndarray) -> None:
        weights = _gradient_weights(self._grid.ndim)
        arguments = self._local, weights, self._root, self._shortfall, first_row, rows
        parallel_for(_thin_simplices, 0, len(self._cells), weights.size, *arguments)

    def linearised(self) -> tuple[np.ndarray, stencil.SparseRows]:
        """The residuals and their Jacobian."""
        owner, simplex = np.nonzero(self._shortfall)
        rows = np.empty((*self._local.shape[1:], len(owner)), np.float32)
        if len(owner):
            self._sweep(np.searchsorted(owner, np.arange(len(self._cells))), rows)
            stencil.eliminate_ghosts(self._grid, rows, self._cells[owner])
        residuals = self._root[owner] * self._shortfall[owner, simplex]
        return residuals, stencil.SparseRows(self._grid, rows, self._cells[owner])


@vector_kernel
def _thin_simplices(
    start: int,
    stop: int,
    local: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    shortfall: np.ndarray,
    first_row: np.ndarray,
    rows: np.ndarray,
) -> None:
    """With empty ``rows``, fill ``shortfall`` with max(0, θV − a); else fill ``rows`` with derivatives."""
    ndim, entry_count, _, simplex_count = weights.shape
    f, cofactor = np.zeros((3, 3, simplex_count)), np.zeros((3, 3, simplex_count))
    own = np.zeros(simplex_count)
    for cell in range(start, stop):
        for k in range(3):  # a 2×2 matrix is the corner of a 3×3 one
            for j in range(3):
                for t in range(simplex_count):
                    f[k, j, t] = k == j
                for s in range(entry_count if k < ndim and j < ndim else 0):
                    for t in range(simplex_count):
                        f[k, j, t] += weights[k, s, j, t] * local[cell, k, s]
        for k in range(ndim if len(rows) else 1):
            for j in range(ndim):
                k1, k2, j1, j2 = (k + 1) % 3, (k + 2) % 3, (j + 1) % 3, (j + 2) % 3
                for t in range(simplex_count):
                    cofactor[k, j, t] = f[k1, j1, t] * f[k2, j2, t] - f[k1, j2, t] * f[k2, j1, t]
        if len(rows) == 0:
            mean = 0.0
            for t in range(simplex_count):
                own[t] = (
                    f[0, 0, t] * cofactor[0, 0, t]
                    + f[0, 1, t] * cofactor[0, 1, t]
                    + f[0, 2, t] * cofactor[0, 2, t]
                )
                mean += own[t] / simplex_count
            for t in range(simplex_count):
                shortfall[cell, t] = max(0.0, THINNEST_SHARE * mean - own[t])
        for k in range(len(rows)):
            for s in range(entry_count):
                mean = 0.0
                for t in range(simplex_count):
                    own[t] = 0
                    for j in range(ndim):
                        own[t] += cofactor[k, j, t] * weights[k, s, j, t]
                    mean += own[t] / simplex_count
                row = first_row[cell]
                for t in range(simplex_count):
                    if shortfall[cell, t] > 0:
                        rows[k, s, row] = root[cell] * (THINNEST_SHARE * mean - own[t])
                        row += 1
