"""The staggered grid's cells under a displacement. Their nodes move by linear interpolation."""

from functools import cache

import numpy as np

from ...core.grid import Grid
from ...core.simplices import Simplices, node_steps
from . import stencil


@cache
def node_weights(ndim: int) -> np.ndarray:
    """The weight of each stencil entry in each node's displacement: ``(d, nodes, entries)``."""
    positions = stencil.entries(ndim) - 0.5 * np.eye(ndim)[:, None]
    return np.maximum(0, 1 - abs(node_steps(ndim)[None, :, None] / 2 - positions[:, None])).prod(axis=-1)


class DeformedCells:
    """Each cell's volume V, eq. (30), and its smallest simplex; both are 1 in the padding."""

    def __init__(self, grid: Grid, u: np.ndarray) -> None:
        self.grid, self.u = grid, u
        self.volume, self.smallest = np.empty(grid.size), np.empty(grid.size)
        self._all().measure_cells(self.volume, self.smallest)
        self.volume[grid.padding] = self.smallest[grid.padding] = 1

    def scaled_volume_derivative(self, factor: np.ndarray, out: np.ndarray) -> None:
        """Write the stencil rows of ``factor`` · dV/du, ghost entries included."""
        self._all().differentiate_cells(factor, out)

    def stencil_values(self, cells: np.ndarray) -> np.ndarray:
        """The values that shape some cells, ghosts included: ``(d, entries, cells)``."""
        grid = self.grid
        if not len(cells):
            return np.empty((*stencil.entries(grid.ndim).shape[:2], 0))
        return (
            grid.with_mirrored_padding(self.u)
            .take(stencil.stacked_offsets(grid)[:, None] + cells)
            .reshape(grid.ndim, -1, len(cells))
        )

    def _all(self) -> Simplices:
        grid = self.grid
        u = grid.with_mirrored_padding(self.u)
        return Simplices(u, stencil.flat_offsets(grid), node_weights(grid.ndim), grid.span)
