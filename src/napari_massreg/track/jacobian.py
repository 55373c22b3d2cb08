"""The Jacobian determinant V = det ∇φ of a spline, and its derivative."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from ..core.lattice import Lattice
from ..core.separable import Factor, Separable


class Jacobian:
    """V at nodes of half the knots' spacing. ``to_pixels`` interpolates it to an image of ``shape``."""

    def __init__(self, lattice: Lattice, shape: tuple[int, ...]) -> None:
        nodes, axes = [2 * n + 1 for n in lattice.intervals], range(lattice.ndim)
        self._derivatives = [lattice.sampled(nodes, axes, axis) for axis in axes]
        self.to_pixels = Separable([_lagrange(m, n) for m, n in zip(nodes, shape, strict=True)])
        self.from_knots = lattice.sampled(nodes, axes)

    def __call__(self, coefficients: np.ndarray) -> tuple[np.ndarray, list[list[np.ndarray]]]:
        """The determinant at the nodes, and its cofactors."""
        f = [
            [derivative(component) + (j == k) for j, derivative in enumerate(self._derivatives)]
            for k, component in enumerate(coefficients)
        ]
        if len(f) == 2:
            cofactors = [[f[1][1], -f[1][0]], [-f[0][1], f[0][0]]]
        else:
            cofactors = [
                [f[k - 2][j - 2] * f[k - 1][j - 1] - f[k - 2][j - 1] * f[k - 1][j - 2] for j in range(3)]
                for k in range(3)
            ]
        return sum(map(np.multiply, f[0], cofactors[0]), np.zeros(())), cofactors

    def gradient(self, by_nodes: np.ndarray, cofactors: list[list[np.ndarray]]) -> np.ndarray:
        """Turn a derivative by V at the nodes into one by the coefficients."""
        return np.array(
            [
                sum(each.adjoint(by_nodes, entry) for each, entry in zip(self._derivatives, row, strict=True))
                for row in cofactors
            ]
        )


@lru_cache(maxsize=128)
def _lagrange(nodes: int, cells: int) -> Factor:
    """Cubic interpolation from ``nodes`` points that run from wall to wall to the centres of ``cells``."""
    position = (np.arange(cells) + 0.5) * (nodes - 1) / cells
    points = np.clip(position.astype(int) - 1, 0, nodes - 4)[:, None] + np.arange(4)
    weights = np.ones(points.shape)
    for a in range(4):
        for b in set(range(4)) - {a}:
            weights[:, a] *= (position - points[:, b]) / (a - b)
    entries = weights.ravel(), points.ravel(), 4 * np.arange(cells + 1)
    return Factor(sparse.csr_array(entries, shape=(cells, nodes)))
