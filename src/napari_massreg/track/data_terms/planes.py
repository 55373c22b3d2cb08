"""Fit a plane in each of a lattice's B-spline windows, by weighted least squares."""

from functools import lru_cache

import numpy as np

from ...core.lattice import Lattice, basis
from ...core.separable import Factor, along

_RIDGE = 0.003  # a hundredth of a whole window's variance, so that a sliver of one has no slope
_TINY = 1e-300


@lru_cache(maxsize=256)
def _factor(intervals: int, count: int, power: int) -> Factor:
    """Each B-spline at the pixels, times a power of the distance from its knot."""
    positions = (np.arange(count) + 0.5) / count
    rows = basis(intervals, positions)
    rows.data *= (np.repeat(positions, 4) * intervals + 1 - rows.indices) ** power
    return Factor(rows)


class Planes:
    """A plane is its value at the knot and, if ``tilted``, its slopes; they run along the first axis."""

    def __init__(self, lattice: Lattice, weight: np.ndarray, tilted: bool) -> None:
        self._degree = int(tilted)
        self._factors = [
            [_factor(n, count, power) for power in range(2 * tilted + 1)]
            for n, count in zip(lattice.intervals, weight.shape, strict=True)
        ]
        powers = np.eye(lattice.ndim + 1, dtype=int)[: 1 + tilted * lattice.ndim, 1:]
        self._powers = [tuple(each) for each in powers.tolist()]
        sums = self._sums(weight, None, 2 * self._degree)
        gram = np.array([[sums[tuple((a + b).tolist())] for a in powers] for b in powers])
        self.count = np.maximum(gram[0, 0], _TINY)
        gram /= self.count
        gram[0, 0] = 1
        for k in range(1, len(gram)):
            gram[k, k] += _RIDGE
        self._inverse = _inverted(gram)

    def _sums(
        self, values: np.ndarray, weight: np.ndarray | None, degree: int
    ) -> dict[tuple[int, ...], np.ndarray]:
        """By the power along each axis. The moments share their passes over the image."""
        sums: dict[tuple[int, ...], np.ndarray] = {(): values}
        for axis, factors in enumerate(self._factors):
            sums = {
                (*powers, power): along(axis, factors[power].columns, each, None if axis else weight, None)
                for powers, each in sums.items()
                for power in range(degree + 1 - sum(powers))
            }
        return sums

    def fitted(self, values: np.ndarray, weight: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean moments of ``values``·``weight``, and the planes. Their product is the part explained."""
        sums = self._sums(values, weight, self._degree)
        moments = np.array([sums[powers] for powers in self._powers]) / self.count
        return moments, np.einsum("ab...,b...->a...", self._inverse, moments)

    def blended(self, planes: np.ndarray) -> np.ndarray:
        """At the pixels."""
        *rest, total = (*planes[1:], planes[0])
        for axis, factors in reversed(list(enumerate(self._factors))):
            total = along(axis, factors[0].rows, total, None, None)
            if rest:
                total += along(axis, factors[1].rows, rest.pop(), None, None)
            rest = [along(axis, factors[0].rows, each, None, None) for each in rest]
        return total


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Gauss-Jordan in place, on a field of positive definite matrices; LAPACK would take them one by one."""
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        matrices[:, k], matrices[k, k], column[k] = 0, 1, 0
        matrices[k] *= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices
