"""The penalty that keeps simplices from turning over: ½ Σ stiffness · max(0, θV − a)².

``a`` is a simplex's relative volume and V its cell's. The sum vanishes on well-shaped cells, so it is held
as a list of the simplices that are too thin. It does the work of the paper's test for foldings, eq. (17).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.simplices import Simplices
from . import stencil
from .cells import DeformedCells, node_weights
from .energy import LeastSquaresExpansion

_MARGIN_WEIGHT = 0.5  # of a row; about half of those simplices move away from the threshold


@dataclass(frozen=True)
class FoldPenalty:
    threshold: np.ndarray  # θ, for each cell
    stiffness: np.ndarray  # for each cell
    # Simplices that are less than this above θV get a row in the Hessian, with no residual.
    margin: np.ndarray | float = 0.0

    def at(self, cells: DeformedCells) -> "ThinSimplices":
        return ThinSimplices(self, cells)


class ThinSimplices(LeastSquaresExpansion):
    """A residual for each simplex below θV or within the margin, in the order of their cells."""

    def __init__(self, penalty: FoldPenalty, cells: DeformedCells) -> None:
        self._grid = cells.grid
        margin = np.broadcast_to(penalty.margin, cells.volume.shape)
        thin = np.flatnonzero(cells.smallest < penalty.threshold * cells.volume + margin)
        self._cells = thin[penalty.stiffness[thin] > 0]
        self._local = cells.stencil_values(self._cells)
        self._root = np.sqrt(penalty.stiffness[self._cells], dtype=float)
        volume, self._threshold = cells.volume[self._cells], penalty.threshold[self._cells]
        deficit = self._threshold * volume - self._simplices(self._local).volumes()
        self._owner, self._simplex = np.nonzero((deficit > -margin[self._cells]).T)
        self._deficits = self._root[self._owner] * deficit[self._simplex, self._owner]
        super().__init__(np.maximum(self._deficits, 0), self._cells[self._owner])

    def _simplices(self, local: np.ndarray) -> Simplices:
        return Simplices.of_listed_cells(local, node_weights(self._grid.ndim))

    @cached_property
    def jacobian(self) -> stencil.SparseRows:
        of_cells = np.empty(self._local.shape, np.float32)
        self._simplices(self._local).differentiate_cells(self._threshold * self._root, of_cells)
        order = np.argsort(self._simplex, kind="stable")
        owner = self._owner[order]
        of_simplices = np.empty((*self._local.shape[:2], len(order)), np.float32)
        self._simplices(self._local.take(owner, axis=2)).differentiate_simplices(
            self._simplex[order], self._root[owner], of_simplices
        )
        rows = of_cells.take(self._owner, axis=2)
        rows -= of_simplices.take(np.argsort(order), axis=2)
        # Within the margin, a row is that of a logarithmic barrier: a step across the gap costs ½.
        barrier = 1 / np.maximum(-self._deficits, 1 / _MARGIN_WEIGHT)
        rows *= np.where(self._deficits > 0, 1, barrier).astype(np.float32)
        stencil.eliminate_ghosts(self._grid, rows, self.cells)
        return stencil.SparseRows(self._grid, rows, self.cells)
