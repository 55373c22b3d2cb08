"""The smooth functions of which a frame's displacement is a sum."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...core.lattice import Lattice, basis
from . import pixels

_KNOT_PIXELS, _LEAST_INTERVALS, _MOST_INTERVALS = 10, 8, {2: 40, 3: 12}
_MOST_FUNCTIONS = {2: 260, 3: 280}  # for each component; an eigendecomposition costs their cube
_LEAST_JACOBIAN = 0.2
_LEAST_PIXELS = 4  # of a level, for each half wave


def along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiply the last axes of ``values`` by one matrix each."""
    lead, count = values.ndim - len(matrices), len(matrices)
    grows = matrices[-1].shape[0] > matrices[-1].shape[1]
    for axis in reversed(range(count)) if grows else range(count):  # the large array's rows stay whole
        before, after = values.shape[: lead + axis], values.shape[lead + axis + 1 :]
        if after:
            values = matrices[axis] @ values.reshape(*before, -1, math.prod(after))
        else:
            values = values @ matrices[axis].T
        values = values.reshape(*before, -1, *after)
    return values


@lru_cache(maxsize=32)
def _waves(intervals: int) -> np.ndarray:
    """B-spline coefficients, by columns, of a constant, a slope and ever shorter waves, each of RMS 1.

    They are the Demmler-Reinsch basis: orthogonal, and ordered by roughness. Unlike cosines, they need not
    be flat at the border.
    """
    x = (np.arange(8 * intervals) + 0.5) / (8 * intervals)
    values = basis(intervals, x).toarray()
    lower = np.linalg.cholesky(values.T @ values / len(x))
    roughness = np.diff(np.linalg.inv(lower.T), 3, axis=0)
    vectors = np.linalg.eigh(roughness.T @ roughness)[1]
    vectors[:, :3] = np.linalg.qr(lower.T @ np.vander(np.linspace(-1, 1, intervals + 3), 3, True))[0]
    waves = np.linalg.solve(lower.T, vectors)
    return waves * np.sign(values[-1] @ waves)


class MotionBasis:
    """Products of one wave along each axis, in the order of their frequency. The first is the constant 1.

    A motion is an array (d, functions) of amplitudes, in pixels. Besides the longest waves, there are all
    those that vary only from one scan line or plane to the next.
    """

    def __init__(self, shape: Sequence[int], spacing: Sequence[float]) -> None:
        self.shape, self.ndim = tuple(shape), len(shape)
        extent = np.multiply(shape, spacing)
        intervals = np.clip(np.divide(shape, _KNOT_PIXELS), _LEAST_INTERVALS, _MOST_INTERVALS[self.ndim])
        intervals = np.minimum(intervals, np.maximum(np.divide(shape, 3), 2))
        self.lattice = Lattice(tuple(extent.tolist()), tuple(int(n) for n in intervals))
        orders = np.indices([n + 1 for n in self.lattice.intervals]).reshape(self.ndim, -1).T
        frequency = np.linalg.norm(orders * np.sqrt(extent.max() / extent), axis=1)
        order = np.argsort(frequency, kind="stable")
        is_scan = (np.count_nonzero(orders[order], axis=1) == 1) & (orders[order, -1] == 0)
        kept = order[(np.arange(len(order)) < _MOST_FUNCTIONS[self.ndim]) | is_scan]
        self.orders, self.frequency = orders[kept], frequency[kept]

    def zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, self.ndim, len(self.orders)))

    def coefficients(self, motion: np.ndarray) -> np.ndarray:
        """The B-spline coefficients (..., d, *lattice.shape) of one motion or several, in pixels."""
        sizes = self.orders.max(axis=0) + 1
        box = np.zeros((*motion.shape[:-1], *sizes))
        box[..., *self.orders.T] = motion
        waves = [_waves(n)[:, :size] for n, size in zip(self.lattice.intervals, sizes, strict=True)]
        return along_axes(waves, box)

    def nearly_folded(self, motions: np.ndarray) -> list[int]:
        """Those of the motions (frames, d, functions) that shrink some place to a fifth or less."""
        splines, steps = self.coefficients(motions), np.divide(self.shape, self.lattice.intervals)
        grid = tuple(range(1, self.ndim + 2))
        # A spline's slope is at most that of its coefficients, which clears most frames cheaply.
        slopes = sum(abs(np.diff(splines, axis=k + 2)).max(axis=grid) / step for k, step in enumerate(steps))
        steep = np.flatnonzero(slopes > 1 - _LEAST_JACOBIAN ** (1 / self.ndim)).tolist()
        return [t for t in steep if self._probe.jacobian(motions[t]).min() <= _LEAST_JACOBIAN]

    @cached_property
    def _probe(self) -> "SampledBasis":
        factors = np.maximum(np.floor_divide(self.shape, 3 * np.array(self.lattice.intervals)), 1)
        return SampledBasis(self, factors.tolist(), resolved=False)


class SampledBasis:
    """The functions that a binned grid resolves, at its pixels. Its displacements are in its own pixels.

    It keeps at ``most`` so many functions. ``marks`` is NaN where the reference does not count, and else 0.
    """

    def __init__(
        self,
        functions: MotionBasis,
        factors: Sequence[int],
        most: int | None = None,
        marks: np.ndarray | None = None,
        resolved: bool = True,
    ) -> None:
        self.functions, self._marks = functions, marks
        self.factors, self.ndim = tuple(factors), functions.ndim
        self.shape = tuple(n // f for n, f in zip(functions.shape, factors, strict=True))
        highest = np.maximum(np.divide(self.shape, _LEAST_PIXELS), 1) if resolved else np.inf
        self.used = np.flatnonzero((functions.orders <= highest).all(axis=1))[:most]
        self.orders, self.frequency = functions.orders[self.used], functions.frequency[self.used]
        self._values, self._slopes = [], []
        for axis, n in enumerate(functions.lattice.intervals):
            size, factor = functions.shape[axis], factors[axis]
            at, waves = (np.arange(self.shape[axis]) + 0.5) * factor / size, _waves(n)
            waves = waves[:, : self.orders[:, axis].max() + 1]
            self._values.append(pixels.single(basis(n, at) @ waves))
            self._slopes.append(pixels.single(basis(n, at, size / factor / n) @ waves))

    def _matrices(self, along: int | None) -> list[np.ndarray]:
        return [(self._slopes if axis == along else self._values)[axis] for axis in range(self.ndim)]

    def displacement(self, motion: np.ndarray, along: int | None = None) -> np.ndarray:
        """The field (d, *shape) of a motion, or its derivative ``along`` an axis."""
        box = np.zeros((self.ndim, *(matrix.shape[1] for matrix in self._values)), np.float32)
        box[:, *self.orders.T] = motion[:, self.used] / np.array(self.factors)[:, None]
        return along_axes(self._matrices(along), box)

    def jacobian(self, motion: np.ndarray) -> np.ndarray:
        return determinant([self.displacement(motion, axis) for axis in range(self.ndim)])

    def warped(self, frame: np.ndarray, motion: np.ndarray, is_density: bool) -> np.ndarray:
        """A frame on this grid, as the fit sees it."""
        warped = pixels.warped(frame, self.displacement(motion))
        if self._marks is not None:
            warped += self._marks
        return warped * self.jacobian(motion) if is_density else warped

    def project(self, field: np.ndarray, component: int, along: int | None = None) -> np.ndarray:
        """The adjoint of `displacement`, for one component's field."""
        box = along_axes([matrix.T for matrix in self._matrices(along)], field)
        return box[*self.orders.T] / self.factors[component]

    def gram(self, field: np.ndarray, first: tuple[int, int | None], second: tuple[int, int | None]) -> Any:
        """Σ field·f·g over all pairs of functions. Each side is a (component, derivative's axis or None)."""
        pairs = zip(self._matrices(first[1]), self._matrices(second[1]), strict=True)
        products = [(a[:, :, None] * b[:, None, :].astype(float)).reshape(len(a), -1).T for a, b in pairs]
        box = field.astype(float)
        for product in products:  # each product moves its axis to the end
            box = np.tensordot(box, product, (0, 1))
        index = [o[:, None] * m.shape[1] + o for o, m in zip(self.orders.T, self._values, strict=True)]
        return box[*index] / (self.factors[first[0]] * self.factors[second[0]])


def determinant(slopes: Sequence[np.ndarray]) -> np.ndarray:
    """det(I + ∇u), from the derivatives of u, (d, ...), along each axis."""
    f = [[slope[k] + (k == axis) for k in range(len(slopes))] for axis, slope in enumerate(slopes)]
    if len(f) == 2:
        return f[0][0] * f[1][1] - f[0][1] * f[1][0]
    a, b, c = (f[0][k] * (f[1][k - 2] * f[2][k - 1] - f[1][k - 1] * f[2][k - 2]) for k in range(3))
    return a + b + c
