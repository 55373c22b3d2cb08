"""Geometric multigrid for the Navier-Lamé operator, at a rate that does not depend on λ.

With the pressure q = −(1 + λ)·div u, the equation A·u = f becomes

    [ L    −divᵀ    ] [u]   [f]
    [ div  1/(1 + λ)] [q] = [0]

This is the augmented system, eq. (19), with q shifted by div u, which keeps it regular at λ = 0.
"""

from itertools import pairwise

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel_indexed
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from ....core.grid import Grid
from ....core.pyramid import averaging
from ... import transfer
from .. import assembly
from .matrices import cell_laplacian, with_short_indices

_COARSEST_CELLS = 4  # along an axis
_WALL_LAYERS = 2


def augmented_operator(grid: Grid, lam: float) -> sparse.csr_array:
    div, compliance = assembly.divergence(grid), sparse.eye_array(grid.cell_count) / (1 + lam)
    return sparse.block_array([[assembly.laplacian(grid), -div.T], [div, compliance]], format="csr")


class Multigrid:
    """One V(1,1) cycle on the augmented system. A vector holds u's unknowns, then q."""

    def __init__(self, grid: Grid, lam: float) -> None:
        grids = [grid]
        while (coarser := grids[-1].coarsened(_COARSEST_CELLS)).shape != grids[-1].shape:
            grids.append(coarser)
        self._levels = [_Level(fine, coarse, lam) for fine, coarse in pairwise(grids)]
        coarsest = augmented_operator(grids[-1], lam)
        self._coarsest = splu(coarsest.tocsc())
        self.operator = self._levels[0].operator if self._levels else coarsest

    def cycle(self, rhs: np.ndarray, depth: int = 0) -> np.ndarray:
        """An approximate solution, starting from zero."""
        if depth == len(self._levels):
            return self._coarsest.solve(rhs)
        level, x = self._levels[depth], np.zeros_like(rhs)
        level.smooth(x, rhs)
        x += level.prolongation @ self.cycle(level.restriction @ (rhs - level.operator @ x), depth + 1)
        level.smooth(x, rhs)
        return x

    def convergence_factor(self, cycles: int = 20) -> float:
        """The share of the error that a cycle leaves in the long run: a mean over the last five cycles."""
        error, factors = np.random.default_rng(0).normal(size=self.operator.shape[0]), []
        for _ in range(cycles):
            error /= np.linalg.norm(error)
            error -= self.cycle(self.operator @ error)
            factors.append(np.linalg.norm(error))
        return float(np.prod(factors[-5:]) ** 0.2)


class _Level:
    def __init__(self, grid: Grid, coarse: Grid, lam: float) -> None:
        self.operator = augmented_operator(grid, lam)
        self.prolongation, self.restriction = _transfers(coarse, grid)
        self._split = split = int(grid.is_unknown.sum())
        self._shear = with_short_indices(self.operator[:split, :split])
        self._gradient, self._continuity = self.operator[:split, split:], self.operator[split:]
        # Eq. (20): moving u by a gradient, and q by the matching Laplacian, keeps the first block row.
        self._distribution = sparse.vstack(
            [sparse.diags_array(-1 / assembly.metric(grid)) @ self._gradient, cell_laplacian(grid)],
            format="csr",
        )
        self._poisson = with_short_indices(self._continuity @ self._distribution)
        is_black = np.indices(grid.padded).sum(axis=0).ravel() % 2
        self._face_order = _sweep_order(np.broadcast_to(is_black, grid.is_unknown.shape)[grid.is_unknown])
        self._cell_order = _sweep_order(is_black[grid.is_cell])
        # Beside a fixed wall L does not commute with the gradient, so those layers are solved exactly.
        self._wall = np.empty(0, int) if grid.boundary.slides else _beside_walls(grid)
        self._wall_rows = self.operator[self._wall]
        self._wall_factors = splu(self._wall_rows[:, self._wall].tocsc())

    def smooth(self, x: np.ndarray, rhs: np.ndarray) -> None:
        """One sweep of distributive Gauss-Seidel, eq. (21), in red-black order."""
        split = self._split
        gauss_seidel_indexed(
            self._shear, x[:split], rhs[:split] - self._gradient @ x[split:], self._face_order
        )
        potential = np.zeros(len(x) - split)
        gauss_seidel_indexed(self._poisson, potential, rhs[split:] - self._continuity @ x, self._cell_order)
        x += self._distribution @ potential
        x[self._wall] += self._wall_factors.solve(rhs[self._wall] - self._wall_rows @ x)


def _sweep_order(is_black: np.ndarray) -> np.ndarray:
    return np.argsort(is_black, kind="stable").astype(np.int32)


def _beside_walls(grid: Grid) -> np.ndarray:
    """The entries of a vector that belong to the outer layers of cells."""
    outer = ~ndimage.binary_erosion(np.ones(grid.shape, bool), iterations=_WALL_LAYERS).ravel()
    return np.flatnonzero(np.concatenate([abs(assembly.divergence(grid)).T @ outer, outer]))


def _transfers(coarse: Grid, fine: Grid) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The prolongation, linear for u and constant for q, and the restriction by the paper's stencils."""
    constant = [averaging(n, m).T * (n / m) for m, n in zip(coarse.shape, fine.shape, strict=True)]
    linear = [transfer.prolongation_factors(coarse, fine, k) for k in range(fine.ndim)]
    narrow = [[*constant[:k], linear[k][k], *constant[k + 1 :]] for k in range(fine.ndim)]
    rows, columns = ([*grid.is_unknown, grid.is_cell] for grid in (fine, coarse))

    def assembled(components: list[list[sparse.csr_array]]) -> sparse.csr_array:
        blocks = zip([*components, constant], rows, columns, strict=True)
        return sparse.block_diag([transfer.kronecker(f)[r][:, c] for f, r, c in blocks], format="csr")

    return assembled(linear), assembled(narrow).T.tocsr() * (coarse.cell_count / fine.cell_count)
