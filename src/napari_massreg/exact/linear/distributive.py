"""Distributive relaxation, which keeps the multigrid's rate from depending on λ.

A large λ shortens the smoother's steps, although it does not resist motion that is free of divergence. That
motion is the curl of a potential ψ on the cells' edges, and relaxing ψ takes steps of its own size. This does
what the pressure and the distribution matrix of eq. (19) to (21) do, but is symmetric, as conjugate gradients
require.
"""

from itertools import combinations

import numpy as np

from ...core.grid import Grid
from ..model.stencil_sums import ConstantSums, Terms


class CurlRelaxation:
    def __init__(self, grid: Grid) -> None:
        planes, size, strides = list(combinations(range(grid.ndim), 2)), grid.size, grid.strides
        # Each ψ drives a flow around its edge, through four faces: (sign, component, shift).
        loops = [[(1, k, -strides[j]), (-1, k, 0), (-1, j, -strides[k]), (1, j, 0)] for k, j in planes]
        around: dict[int, Terms] = {
            n * size: [(sign, k * size + shift) for sign, k, shift in loop] for n, loop in enumerate(loops)
        }
        through: dict[int, Terms] = {
            k * size: [
                (sign, n * size - shift) for n, loop in enumerate(loops) for sign, j, shift in loop if j == k
            ]
            for k in range(grid.ndim)
        }
        self._circulation = ConstantSums(grid.span, around, add=False)
        self._add_curl = ConstantSums(grid.span, through, add=True)
        sizes: dict[int, Terms] = {n: [(1, shift) for _, shift in terms] for n, terms in around.items()}
        self._sum_around = ConstantSums(grid.span, sizes, add=False)
        self._potential, self._step_size = grid.zeros(2, len(planes), dtype=np.float32)
        self._sum_around(grid.is_unknown.astype(np.float32), self._potential)
        self._is_inside, self._edges_of_a_face = self._potential == 4, 2 * (grid.ndim - 1)

    def bound(self, row_sums: np.ndarray) -> None:
        """Take the row sums of a matrix that acts as H does on motion that is free of divergence."""
        self._sum_around(self._edges_of_a_face * row_sums, self._potential)
        np.divide(1, self._potential, out=self._step_size, where=self._is_inside)

    def add(self, residual: np.ndarray, weight: float, out: np.ndarray) -> None:
        self._circulation(residual, self._potential)
        self._potential *= self._step_size
        self._potential *= weight
        self._add_curl(self._potential, out)
