"""The elastic energy S = ½·uᵀAu, eq. (4), (33) and (34), per unit of μ and of cell volume.

On the staggered grid curl·curl − grad·div is exactly the vector Laplacian L, so the paper's
μ·curlᵀcurl + (2μ + λ)·divᵀdiv is μ·L + (μ + λ)·divᵀdiv.
"""

import numpy as np
from numpy.typing import DTypeLike

from ...core.compiled import loop_kernel, parallel_for
from ...core.grid import Grid
from .cells import DeformedCells
from .energy import QuadraticExpansion


def laplacian_couplings(grid: Grid) -> np.ndarray:
    """The weight of component k's differences along axis j; displacements are in index units."""
    spacing = np.array(grid.spacing)
    return (spacing[:, None] / spacing) ** 2


def laplacian_diagonal(grid: Grid, dtype: DTypeLike) -> np.ndarray:
    """L's diagonal, which takes in the ghost values beyond the walls; zero where there is no unknown."""
    diagonal = grid.zeros(grid.ndim, dtype=dtype)
    for component, couplings in enumerate(laplacian_couplings(grid)):
        inner = grid.inner_faces(diagonal, component)
        inner += 2 * couplings.sum()
        for axis, coupling in enumerate(couplings):
            if axis != component:
                for wall in (0, -1):
                    np.moveaxis(inner, axis, 0)[wall] -= grid.boundary.mirror * coupling
    return diagonal


class Elasticity:
    """The Navier-Lamé operator for one ratio λ/μ, applied without assembly in one precision."""

    def __init__(self, grid: Grid, lam: float, dtype: DTypeLike = np.float64, shear: float = 1.0) -> None:
        self._grid = grid
        self._diagonal = shear * laplacian_diagonal(grid, dtype)
        self._couplings = (shear * laplacian_couplings(grid)).astype(dtype)
        self._bulk = np.array([1 + lam], dtype)[0]

    def at(self, cells: DeformedCells) -> QuadraticExpansion:
        return QuadraticExpansion(self.apply, cells.u)

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        self.apply_parts(u, u, out)

    def apply_parts(self, sheared: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
        """out = shear·L·sheared + (1 + λ)·divᵀdiv·u."""
        grid, coefficients = self._grid, (self._diagonal, self._couplings, self._bulk)
        parallel_for(_lame, *grid.span, 0.5 * grid.ndim, grid.strides, *coefficients, u, sheared, out)

    def row_sum_bound(self, solenoidal: bool = False) -> np.ndarray:
        """An upper bound of the absolute row sums, for each component; if ``solenoidal``, without div u."""
        shear = 4 * self._couplings.sum(axis=1, keepdims=True)
        return shear if solenoidal else shear + 4 * self._grid.ndim * self._bulk


@loop_kernel
def _lame(
    start: int,
    stop: int,
    strides: tuple[int, ...],
    diagonal: np.ndarray,
    couplings: np.ndarray,
    bulk: float,
    u: np.ndarray,
    sheared: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(len(strides)):
        back = strides[k]
        for i in range(start, stop):
            here = np.uint64(i)
            total = diagonal[k, here] * sheared[k, here]
            for j in range(len(strides)):
                step = strides[j]
                total -= couplings[k, j] * (sheared[k, np.uint64(i + step)] + sheared[k, np.uint64(i - step)])
                below = u[j, np.uint64(i - back + step)] - u[j, np.uint64(i - back)]
                total += bulk * (below - (u[j, np.uint64(i + step)] - u[j, here]))
            out[k, here] = total if diagonal[k, here] > 0 else diagonal[k, here]
