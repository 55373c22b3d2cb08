"""Cubic B-splines on a regular lattice of knots that spans the image's box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from .separable import Factor, Separable


def basis(intervals: int, positions: np.ndarray, step: float = 0.0) -> sparse.csr_array:
    """Each B-spline at ``positions`` from 0 to 1 in the box; or its slope, for knots ``step`` apart."""
    first = np.clip(np.floor(positions * intervals), 0, intervals - 1).astype(int)
    t = positions * intervals - first
    s = 1 - t
    if step:
        weights = np.array([-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2]) / step
    else:
        weights = np.array([s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6])
    entries = weights.T.ravel(), (first[:, None] + np.arange(4)).ravel(), 4 * np.arange(len(t) + 1)
    return sparse.csr_array(entries, shape=(len(t), intervals + 3))


@lru_cache(maxsize=512)
def _regular_basis(intervals: int, count: int, on_walls: bool, step: float) -> Factor:
    positions = np.linspace(0, 1, count) if on_walls else (np.arange(count) + 0.5) / count
    return Factor(basis(intervals, positions, step))


@lru_cache(maxsize=32)
def _least_squares(intervals: int, count: int) -> np.ndarray:
    """From values at the centres of ``count`` cells to coefficients; ties go to the smoothest."""
    rows = _regular_basis(intervals, count, False, 0.0).matrix.toarray()
    bending = np.diff(np.eye(intervals + 3), 2, axis=0)
    return np.linalg.solve(rows.T @ rows + 1e-6 * bending.T @ bending, rows.T)


@dataclass(frozen=True)
class Lattice:
    """Coefficient j of an axis belongs to the knot j − 1 intervals from the lower wall."""

    extent: tuple[float, ...]
    intervals: tuple[int, ...]

    @classmethod
    def spaced(cls, extent: Sequence[float], spacing: Sequence[float]) -> "Lattice":
        counts = (max(round(length / step), 2) for length, step in zip(extent, spacing, strict=True))
        return cls(tuple(extent), tuple(counts))

    @property
    def ndim(self) -> int:
        return len(self.intervals)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + 3 for n in self.intervals)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacing(self) -> np.ndarray:
        return np.divide(self.extent, self.intervals)

    @cached_property
    def cell_volume(self) -> float:
        return float(self.spacing.prod())

    def zeros(self) -> np.ndarray:
        return np.zeros((self.ndim, *self.shape))

    def knots(self) -> np.ndarray:
        """Each coefficient's position, from the box's centre. As coefficients, they give the identity."""
        axes = [(np.arange(n + 3) - 1 - n / 2) * h for n, h in zip(self.intervals, self.spacing, strict=True)]
        return np.array(np.meshgrid(*axes, indexing="ij"))

    def sampled(self, shape: Sequence[int], on_walls: Sequence[int] = (), along: int = -1) -> Separable:
        """The values, or the derivatives ``along`` an axis, on a grid of ``shape`` points.

        They are the centres of equal cells, but run from wall to wall on the axes ``on_walls``.
        """
        return Separable(
            [
                _regular_basis(
                    n, count, axis in on_walls, float(self.spacing[axis]) if axis == along else 0.0
                )
                for axis, (n, count) in enumerate(zip(self.intervals, shape, strict=True))
            ]
        )

    def at(self, points: np.ndarray) -> sparse.csr_array:
        """The values at (n, d) points, given from the box's centre, as a matrix on flat coefficients."""
        columns, weights = np.zeros((len(points), 1), int), np.ones((len(points), 1))
        for axis, n in enumerate(self.intervals):
            rows = basis(n, points[:, axis] / self.extent[axis] + 0.5)
            columns = (columns[..., None] * (n + 3) + rows.indices.reshape(-1, 1, 4)).reshape(len(points), -1)
            weights = (weights[..., None] * rows.data.reshape(-1, 1, 4)).reshape(len(points), -1)
        starts = np.arange(len(points) + 1) * weights.shape[1]
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), self.size))

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """The coefficients nearest to a scalar field at the centres of equal cells."""
        for n, count in zip(self.intervals, values.shape, strict=True):
            values = (_least_squares(n, count) @ values.reshape(count, -1)).T
        return values.reshape(self.shape)

    def refitted(self, coefficients: np.ndarray, source: "Lattice") -> np.ndarray:
        """A displacement on another lattice, on this one."""
        sample = source.sampled(
            [2 * max(pair) + 1 for pair in zip(self.intervals, source.intervals, strict=True)]
        )
        return np.array([self.fitted(sample(component)) for component in coefficients])

    def coarsened(self) -> "Lattice":
        finest = min((h for h, n in zip(self.spacing, self.intervals, strict=True) if n > 2), default=0)
        halve = (self.spacing < 1.5 * finest) & (np.array(self.intervals) > 2)
        return Lattice(
            self.extent,
            tuple(int(n + 1) // 2 if h else n for n, h in zip(self.intervals, halve, strict=True)),
        )


@lru_cache(maxsize=32)
def prolongation(coarse: Lattice, fine: Lattice) -> tuple[Separable, Separable]:
    """Schoenberg's, which is local and keeps affine fields; and its absolute value, for sums of squares."""
    factors = [
        sparse.eye_array(n + 3, format="csr") if m == n else basis(m, np.arange(-1, n + 2) / n)
        for m, n in zip(coarse.intervals, fine.intervals, strict=True)
    ]
    return Separable([Factor(each) for each in factors]), Separable([Factor(abs(each)) for each in factors])
