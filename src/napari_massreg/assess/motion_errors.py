"""How far a map may be off: its standard deviation, and error fields with the right spatial correlation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.lattice import Lattice, basis

_GAP_FACTOR = 1.8  # both runs see the same noise, so they agree more than independent ones would
_POOLING = 0.8  # knots; the variance of so few draws is averaged over this Gaussian σ


@dataclass(frozen=True, eq=False)
class MotionErrors:
    """Errors of a displacement, in pixels, as the coefficients of B-splines over an image of ``shape``.

    A likely error is one of the ``draws``, which noise and missing texture explain, plus or minus a
    multiple of the ``gap`` between this map and that of the opposite run, which a wrong minimum explains.
    """

    shape: tuple[int, ...]
    draws: np.ndarray  # (count, d, *knots)
    gap: np.ndarray  # (d, *knots)
    binning: float = 1.0  # the mean side, in pixels, of the cells on which they were found

    def deviation(self, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """The standard deviation of each component, as (d, *shape). Another ``shape`` spans the same box."""
        return np.sqrt(self._dense(self._variance(), shape or self.shape))

    def deviation_at(self, indices: list[np.ndarray]) -> np.ndarray:
        """The same on a grid of points, whose ``indices`` are given for each axis."""
        return np.sqrt(self._at(self._variance(), indices))

    def gap_at(self, indices: list[np.ndarray]) -> np.ndarray:
        """The gap on such a grid."""
        return self._at(self.gap, indices)

    def _at(self, coefficients: np.ndarray, indices: list[np.ndarray]) -> np.ndarray:
        for along, size in zip(indices, self.shape, strict=True):  # each product moves its axis to the end
            splines = basis(coefficients.shape[1] - 3, (along + 0.5) / size)
            coefficients = np.tensordot(coefficients, splines.toarray(), (1, 1))
        return coefficients

    def _variance(self) -> np.ndarray:
        """The coefficients of a spline that follows each component's variance, and is never negative."""
        variance = np.mean([np.square(_at_knots(each)) for each in self.draws], axis=0)
        squared_gap = np.square(_GAP_FACTOR * _at_knots(self.gap))
        pooled = ndimage.gaussian_filter(variance, _POOLING, axes=range(1, self.gap.ndim))
        # One gap is a single sample, so half of it is spread over the directions, as the draws are.
        pooled += (squared_gap + squared_gap.sum(axis=0) * pooled / (pooled.sum(axis=0) + 1e-300)) / 2
        return np.pad(pooled, [(0, 0), *[(1, 1)] * len(pooled)], "edge")

    def fields(self) -> Iterator[np.ndarray]:
        """Likely errors, each (d, *shape). A figure's ± is the rms of what they change it by."""
        for number, draw in enumerate(self.draws):
            yield self._dense(draw + (-1) ** number * _GAP_FACTOR * self.gap, self.shape)

    def _dense(self, coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        splines = Lattice(self.shape, tuple(n - 3 for n in self.gap.shape[1:])).sampled(shape)
        return np.array([splines(np.ascontiguousarray(each, np.float64)) for each in coefficients])


def _at_knots(coefficients: np.ndarray) -> np.ndarray:
    """The values of a (d, *knots) spline at the knots in the box."""
    for axis in range(1, coefficients.ndim):
        coefficients = ndimage.correlate1d(coefficients, [1 / 6, 4 / 6, 1 / 6], axis, np.float64, "nearest")
    return coefficients[:, *[slice(1, -1)] * len(coefficients)]
