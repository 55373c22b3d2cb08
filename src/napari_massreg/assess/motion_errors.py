"""How far a map may be off: its standard deviation, and error fields with the right spatial correlation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.lattice import Lattice

_POOLING = 0.8  # knots; the variance of so few draws is averaged over this Gaussian σ


@dataclass(frozen=True, eq=False)
class MotionErrors:
    """Errors of a displacement, in pixels, as the coefficients of B-splines over an image of ``shape``.

    A likely error is one of the ``draws``, which noise and missing texture explain, plus or minus the
    ``gap``, which a wrong minimum explains.
    """

    shape: tuple[int, ...]
    draws: np.ndarray  # (count, d, *knots)
    gap: np.ndarray  # (d, *knots)

    def deviation(self, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """The standard deviation of each component, as (d, *shape). Another ``shape`` spans the same box."""
        axes = range(1, self.gap.ndim)
        variance = sum(np.square(_at_knots(each)) for each in self.draws) / len(self.draws)
        squared_gap = np.square(_at_knots(self.gap))
        # One gap is a single sample, so half of it is spread over all directions.
        variance = ndimage.gaussian_filter(variance, _POOLING, axes=axes)
        variance += (squared_gap + squared_gap.mean(axis=0)) / 2
        coefficients = np.pad(variance, [(0, 0), *[(1, 1)] * len(axes)], mode="edge")
        return np.sqrt(self._dense(coefficients, shape or self.shape))

    def fields(self) -> Iterator[np.ndarray]:
        """Likely errors, each (d, *shape). A figure's ± is the rms of what they change it by."""
        for number, draw in enumerate(self.draws):
            yield self._dense(draw + (-1) ** number * self.gap, self.shape)

    def _dense(self, coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        splines = Lattice(self.shape, tuple(n - 3 for n in self.gap.shape[1:])).sampled(shape)
        return np.array([splines(np.ascontiguousarray(each, np.float64)) for each in coefficients])


def _at_knots(coefficients: np.ndarray) -> np.ndarray:
    """The values of a (d, *knots) spline at the knots in the box."""
    for axis in range(1, coefficients.ndim):
        coefficients = ndimage.correlate1d(coefficients, [1 / 6, 4 / 6, 1 / 6], axis, np.float64, "nearest")
    return coefficients[:, *[slice(1, -1)] * len(coefficients)]
