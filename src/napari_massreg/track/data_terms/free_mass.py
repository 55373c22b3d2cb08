"""The model in which mass may change: R = g·W + b, with W = T(φ), and a gain g and an offset b that vary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.window import Window
from ..warp import Warp, Warped
from .image import ImageTerm
from .noise import LEAST_VARIANCE
from .planes import Planes
from .term import Evaluation, first_pass, total

_FIRST_RIDGE = 1e-4  # of the image's variance, while that of the residual is unknown


@dataclass(frozen=True)
class Regression:
    """The fit around each knot of the term's lattice."""

    gain: np.ndarray
    offset: np.ndarray  # as planes
    variance: np.ndarray  # of what the fit leaves, with the ridge's penalty
    slope_planes: Sequence[np.ndarray] = ()  # the planes that fit each component of ∂W/∂φ


class FreeMassTerm(ImageTerm):
    """g ≥ 0 and b come from a ridge regression under each B-spline of ``lattice``, and these sum to 1.

    V is left out, since it would turn unexplained brightness into compression. Where the images do not
    correlate, g falls to 0, and with it their pull on the map. On coarse grids b is a plane, so that the
    slope of uneven lighting is not matched to a slope of the template.
    """

    least_covariance = 0.0  # that the gain follows

    def warped(self, warp: Warp) -> Warped:
        return warp.intensity(self.channel, self.level)

    def _take_weights(self, warps: Sequence[Warp]) -> None:
        grid, settings = self.level.grid, self.settings
        tilted = grid.cell_count <= settings.tilted_cells[grid.ndim - 2]
        self._planes = Planes(self.lattice, grid.shape, self.weights, tilted)
        self._ridge = LEAST_VARIANCE + (
            settings.ridge * self.variance or _FIRST_RIDGE * self.level.template[self.channel].var()
        )
        sums = total(self._sums(window, self.reference(window)) for window in self.weights)
        self._reference_planes = self._planes.fitted(sums[1:])
        self._reference_variance = (sums[0] - (sums[1:] * self._reference_planes).sum(axis=0)).clip(0)

    def _sums(self, window: Window, image: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """The local means of ``image`` times itself and times each of ``others``, and then its moments."""
        planes, weighted = self._planes, self.weights[window] * image
        products = [
            planes.splines(window).adjoint(weighted, each) / planes.count for each in (image, *others)
        ]
        return np.concatenate([products, planes.moments(window, weighted)])

    def gather(self, warp: Warp) -> np.ndarray:
        return self._sums(warp.window, self.warped(warp).image, self.reference(warp.window))

    def fit(self, sums: np.ndarray) -> Regression:
        square, product, moments = sums[0], sums[1], sums[2:]
        planes = self._planes.fitted(moments)
        variance = (square - (moments * planes).sum(axis=0)).clip(0)
        covariance = product - (moments * self._reference_planes).sum(axis=0)
        gain = np.maximum(covariance, self.least_covariance) / (variance + self._ridge)
        return Regression(
            gain, self._reference_planes - gain * planes, self._reference_variance - gain * covariance
        )

    def evaluate(self, warp: Warp, statistics: Regression) -> Evaluation:
        """g and b are at their optimum, so the derivative by W is that at fixed g and b."""
        window, warped, gain = warp.window, self.warped(warp), statistics.gain
        splines = self._planes.splines(window)
        by_image, work = self._planes.blended(window, gain * statistics.offset), splines(gain)
        work *= self.reference(window)
        by_image -= work
        by_image += np.multiply(splines(gain**2, work), warped.image, out=work)
        by_image *= self.weights[window]
        value = 0.5 * self._planes.integral(window, statistics.variance)
        return Evaluation(value, *warp.chain_rule(warped, by_image))

    def residual(self, warp: Warp, statistics: Regression) -> tuple[np.ndarray, np.ndarray]:
        gain = self._planes.splines(warp.window)(statistics.gain)
        residual = self._planes.blended(warp.window, -statistics.offset)
        residual += self.reference(warp.window)
        residual -= gain * self.warped(warp).image
        return gain, residual

    def linearised(self, warps: Sequence[Warp]) -> Regression:
        def planes(axis: int) -> np.ndarray:
            moments = (
                self._planes.moments(each.window, self.warped(each).slopes[axis], self.weights[each.window])
                for each in warps
            )
            return self._planes.fitted(total(moments))

        return replace(first_pass(self, warps), slope_planes=[planes(k) for k in range(self.lattice.ndim)])

    def _effective_slopes(self, warp: Warp, statistics: Regression) -> Iterator[np.ndarray]:
        for slope, planes in zip(self.warped(warp).slopes, statistics.slope_planes, strict=True):
            absorbed = self._planes.blended(warp.window, planes)
            yield np.subtract(slope, absorbed, out=absorbed)
