"""Fit a plane around each knot of a lattice, by least squares that the knot's B-spline weighs."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ...core.lattice import Lattice, basis
from ...core.separable import Factor, Separable, WindowedSeparable, along
from ...core.window import Window

_RIDGE = 0.003  # a hundredth of a whole B-spline's variance, so that a sliver of one has no slope
_TINY = 1e-300

Powers = tuple[int, ...]  # of the distance from the knot, along each axis


@lru_cache(maxsize=256)
def _factor(intervals: int, count: int, power: int) -> Factor:
    """Each B-spline at the pixels, times a power of the distance from its knot."""
    positions = (np.arange(count) + 0.5) / count
    rows = basis(intervals, positions)
    rows.data *= (np.repeat(positions, 4) * intervals + 1 - rows.indices) ** power
    return Factor(rows)


class Planes:
    """Planes on an image of ``shape``, whose pixels have ``weights``, given window by window.

    An array of planes has the shape (1 + d, *knots): the value at the knot, and the slopes. Unless they are
    ``tilted``, it is (1, *knots).
    """

    def __init__(
        self, lattice: Lattice, shape: tuple[int, ...], weights: Mapping[Window, np.ndarray], tilted: bool
    ) -> None:
        self._degree = int(tilted)
        by_power = [
            Separable([_factor(n, count, power) for n, count in zip(lattice.intervals, shape, strict=True)])
            for power in range(2 * tilted + 1)
        ]
        self._splines = {window: [each.over(window) for each in by_power] for window in weights}
        powers = np.eye(lattice.ndim + 1, dtype=int)[: 1 + tilted * lattice.ndim, 1:]
        self._powers: list[Powers] = [tuple(each) for each in powers.tolist()]
        gram, self._counts = np.zeros((len(powers), len(powers), *lattice.shape)), {}
        for window, weight in weights.items():
            sums = self._sums(window, weight, None, 2 * self._degree)
            gram[:, :, *self.splines(window).support] += [
                [sums[tuple((a + b).tolist())] for a in powers] for b in powers
            ]
            self._counts[window] = sums[self._powers[0]]
        self.count = np.maximum(gram[0, 0], _TINY)  # the weight under each B-spline
        gram /= self.count
        gram[0, 0] = 1
        for k in range(1, len(gram)):
            gram[k, k] += _RIDGE
        self._inverse = _inverted(gram)

    def splines(self, window: Window) -> WindowedSeparable:
        """The B-splines themselves, at a window's pixels."""
        return self._splines[window][0]

    def integral(self, window: Window, values: np.ndarray) -> float:
        """The weighted sum over a window's pixels of the spline with the coefficients ``values``."""
        return float(np.vdot(self._counts[window], values[self.splines(window).support]))

    def _sums(
        self, window: Window, values: np.ndarray, weight: np.ndarray | None, degree: int
    ) -> dict[Powers, np.ndarray]:
        """The moments up to ``degree``, on the window's support. They share their passes over the image."""
        sums: dict[Powers, np.ndarray] = {(): values}
        for axis in range(values.ndim):
            columns = [each.factors[axis].columns for each in self._splines[window]]
            sums = {
                (*powers, power): along(axis, columns[power], each, None if axis else weight, None)
                for powers, each in sums.items()
                for power in range(degree + 1 - sum(powers))
            }
        return sums

    def moments(self, window: Window, values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """One window's part of the mean moments of ``values``·``weight``, shaped like the planes."""
        sums, splines = self._sums(window, values, weight, self._degree), self.splines(window)
        return np.array([splines.padded(sums[powers]) for powers in self._powers]) / self.count

    def fitted(self, moments: np.ndarray) -> np.ndarray:
        """The planes. Their product with the ``moments`` is the mean square that they explain."""
        return np.einsum("ab...,b...->a...", self._inverse, moments)

    def blended(self, window: Window, planes: np.ndarray) -> np.ndarray:
        """The sum of the planes, each times its B-spline, at a window's pixels."""
        total, *slopes = planes[:, *self.splines(window).support]
        for axis in reversed(range(total.ndim)):
            rows = [each.factors[axis].rows for each in self._splines[window]]
            total = along(axis, rows[0], total, None, None)
            if slopes:
                total += along(axis, rows[1], slopes.pop(), None, None)
            slopes = [along(axis, rows[0], each, None, None) for each in slopes]
        return total


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Gauss-Jordan in place, on a field of positive definite matrices; LAPACK would take them one by one."""
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        matrices[:, k], matrices[k, k], column[k] = 0, 1, 0
        matrices[k] *= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices
