"""A plus a small matrix for each cell, as a band for LAPACK. It suits the coarsest grids."""

from functools import lru_cache

import numpy as np

from ...core.grid import Grid
from ..model import stencil
from ..model.material import Material
from . import assembly


def factorisation_flops(grid: Grid) -> float:
    bandwidth = 2 * grid.ndim * grid.cell_count / max(grid.shape)
    return grid.ndim * grid.cell_count * bandwidth**2


class BandLayout:
    """Numbers the unknowns, and places the entries of the lower triangle.

    Whatever is no unknown has the number ``count``, and what is added for it is dropped.
    """

    def __init__(self, grid: Grid, material: Material) -> None:
        # The band is narrowest when the longest axis varies slowest.
        position = np.nonzero(grid.is_unknown.reshape(grid.ndim, *grid.padded))
        order = np.lexsort([position[0], *(position[1 + axis] for axis in np.argsort(grid.shape))])
        self.unknowns, self.count = np.flatnonzero(grid.is_unknown)[order], len(order)
        number = np.full(grid.ndim * grid.size, self.count)
        number[self.unknowns] = np.arange(self.count)
        self._cells = np.flatnonzero(grid.is_cell)
        self.stencils = number[stencil.stacked_offsets(grid)[:, None] + self._cells]  # (entries, cells)
        self.pairs = np.triu_indices(len(self.stencils))
        one, other = (self.stencils[each] for each in self.pairs)
        column, used = np.minimum(one, other), np.maximum(one, other) < self.count
        matrix, rank = assembly.stiffness(grid, material).tocoo(), np.argsort(order)
        below, lower = rank[matrix.row] - rank[matrix.col], rank[matrix.row] >= rank[matrix.col]
        depth = 1 + max(abs(one - other)[used].max(), below.max())
        self.stiffness = np.zeros((depth, self.count), order="F")
        self.stiffness[below[lower], rank[matrix.col][lower]] = matrix.data[lower]
        self._places = np.where(used, column * depth + abs(one - other), self.stiffness.size)

    def of_elements(self, elements: np.ndarray) -> np.ndarray:
        """The sum of a matrix for each cell, given by its entries at `pairs`: ``(pairs, cells)``."""
        band = np.bincount(self._places.ravel(), elements.ravel(), self.stiffness.size + 1)
        return band[:-1].reshape(self.stiffness.shape, order="F")

    def squares(self, rows: np.ndarray) -> np.ndarray:
        """The entries at `pairs` of each stencil row's outer product with itself."""
        rows = rows.astype(float)
        return rows[self.pairs[0]] * rows[self.pairs[1]]

    def add_squares(self, rows: stencil.SparseRows, elements: np.ndarray) -> None:
        if len(rows.cells):
            cells, firsts = np.unique(rows.cells, return_index=True)
            squares = self.squares(rows.weights.T)
            elements[:, np.searchsorted(self._cells, cells)] += np.add.reduceat(squares, firsts, axis=1)


band_layout = lru_cache(maxsize=4)(BandLayout)  # the pyramid's levels share their coarsest grid
