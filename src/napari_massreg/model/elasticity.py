"""The elastic energy ½·uᵀAu, per unit of μ and of cell volume.

On the staggered grid curl·curl − grad·div is exactly the vector Laplacian L, so the paper's
μ·curlᵀcurl + (2μ + λ)·divᵀdiv is μ·L + (μ + λ)·divᵀdiv. The curvature term adds μ·ℓ²·‖Δu‖².
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ..support.compiled import parallel_for, vector_kernel
from .grid import Grid


@dataclass(frozen=True)
class Material:
    lam: float = 0.0  # λ/μ
    curvature: float = 0.0  # ℓ, in the units of the spacing

    def stiffness(self, grid: Grid) -> float:
        """Against a ripple one cell wide, relative to a material without λ and curvature."""
        return 1 + self.lam / 2 + 4 * (self.curvature / min(grid.spacing)) ** 2

    @property
    def interpolation_order(self) -> int:
        """Between grids. The kinks of linear interpolation would cost curvature energy."""
        return 4 if self.curvature else 2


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
                    np.moveaxis(inner, axis, 0)[wall] -= grid.mirror * coupling
    return diagonal


class Elasticity:
    """A, applied without assembly in one precision."""

    def __init__(self, grid: Grid, material: Material, dtype: DTypeLike = np.float64) -> None:
        self.grid, self.material = grid, material
        self.diagonal = laplacian_diagonal(grid, dtype)
        self._couplings = laplacian_couplings(grid).astype(dtype)
        self._bulk, self._zero = np.array([1 + material.lam, 0], dtype)
        self._bending = ((material.curvature / np.array(grid.spacing)[:, None]) ** 2).astype(dtype)
        self._scratch = grid.zeros(grid.ndim if material.curvature else 0, dtype=dtype)

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        self._lame(u, self.bent(u), self._bulk, out)

    def bent(self, u: np.ndarray) -> np.ndarray:
        """(I − ℓ²Δ)·u, which L turns into the shear and the curvature force at once."""
        if not self.material.curvature:
            return u
        self._lame(u, u, self._zero, self._scratch)
        self._scratch *= self._bending
        self._scratch += u
        return self._scratch

    def row_sum_bound(self) -> np.ndarray:
        """An upper bound of A's absolute row sums, for each component."""
        shear = 4 * self._couplings.sum(axis=1, keepdims=True)
        return shear * (1 + self._bending * shear) + 4 * self.grid.ndim * self._bulk

    def strain_energy(self, u: np.ndarray) -> float:
        """The paper's energy, without the curvature term."""
        force = np.zeros_like(u)
        self._lame(u, u, self._bulk, force)
        return 0.5 * float(np.vdot(u, force))

    def _lame(self, u: np.ndarray, bent: np.ndarray, bulk: float, out: np.ndarray) -> None:
        grid = self.grid
        parallel_for(
            _lame,
            *grid.span,
            0.5 * grid.ndim,
            grid.strides,
            self.diagonal,
            self._couplings,
            bulk,
            u,
            bent,
            out,
        )


@vector_kernel
def _lame(
    start: int,
    stop: int,
    strides: tuple[int, ...],
    diagonal: np.ndarray,
    couplings: np.ndarray,
    bulk: float,
    u: np.ndarray,
    bent: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = L·bent + bulk·divᵀdiv·u."""
    for k in range(len(strides)):
        back = strides[k]
        for i in range(start, stop):
            here = np.uint64(i)
            total = diagonal[k, here] * bent[k, here]
            for j in range(len(strides)):
                step = strides[j]
                total -= couplings[k, j] * (bent[k, np.uint64(i + step)] + bent[k, np.uint64(i - step)])
                below = u[j, np.uint64(i - back + step)] - u[j, np.uint64(i - back)]
                total += bulk * (below - (u[j, np.uint64(i + step)] - u[j, here]))
            out[k, here] = total if diagonal[k, here] > 0 else diagonal[k, here]
