"""The curvature energy ½·ℓ²·‖Δu‖², per unit of μ and of cell volume. The paper does not have it."""

import numpy as np
from numpy.typing import DTypeLike

from ...core.grid import Grid
from .cells import DeformedCells
from .elasticity import Elasticity, laplacian_couplings
from .energy import QuadraticExpansion


class Curvature:
    """The matrix ℓ²·L·h⁻²·L, where L is the vector Laplacian and h the spacing along each component."""

    def __init__(self, grid: Grid, length: float, dtype: DTypeLike = np.float64) -> None:
        self._grid = grid
        self._laplacian = Elasticity(grid, -1.0, dtype)  # λ = −μ leaves L alone
        self._weight = ((length / np.array(grid.spacing)[:, None]) ** 2).astype(dtype)
        self._scratch = grid.zeros(grid.ndim, dtype=dtype)

    def at(self, cells: DeformedCells) -> QuadraticExpansion:
        return QuadraticExpansion(self.apply, cells.u)

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        self._laplacian.apply(self.moments(u), out)

    def moments(self, u: np.ndarray) -> np.ndarray:
        """−ℓ²Δu, which L turns into the force. The array is reused by the next call."""
        self._laplacian.apply(u, self._scratch)
        self._scratch *= self._weight
        return self._scratch

    def row_sum_bound(self) -> np.ndarray:
        """An upper bound of the absolute row sums, for each component."""
        return self._weight * (4 * laplacian_couplings(self._grid).sum(axis=1, keepdims=True)) ** 2
