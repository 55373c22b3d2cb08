"""The term for two contrasts whose values are related alike all over the image: their mutual information.

References
----------
Thévenaz and Unser (2000), "Optimization of mutual information for multiresolution image registration".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.structure import steepness
from ...core.window import Window
from ..level import Level
from ..settings import TrackSettings
from ..warp import Warp, Warped
from .image import ImageTerm
from .term import Evaluation, first_pass

_BINS = 80
_STRAYS, _MARGIN = 0.1, 0.08  # the bins span all but this percent at either end, and this share more
_MOST_SAMPLES = 60_000  # with more pixels, the histogram's blur would fall below a bin
_UNRELATED = 0.02  # the share of the pixels that may have any value
_SHADING_STEPS, _SHADING_RIDGE = 2, 0.1
_TINY = 1e-100


@dataclass(frozen=True)
class Table:
    """The rows are the bins of R, and the columns those of W."""

    joint: np.ndarray  # the blurred histogram
    cost: np.ndarray  # of one pixel, which is about −log p(R, W) / (p(R)·p(W))

    def information(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The cost's slope along an axis, per bin, and its mean square along it (Fisher's information)."""
        slopes = np.gradient(self.cost, axis=axis)
        return slopes, (self.joint * slopes**2).sum(axis) / self.joint.sum(axis) + _TINY


@dataclass(frozen=True)
class _Bins:
    low: float
    step: float

    @classmethod
    def of(cls, image: np.ndarray) -> "_Bins":
        low, high = np.percentile(image, [_STRAYS, 100 - _STRAYS])
        margin = _MARGIN * (high - low) + 1e-9
        return cls(low - margin, (high - low + 2 * margin) / (_BINS - 1))

    def nearest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's bin, which is never an outermost one, and its distance from that bin's middle."""
        position = ((values - self.low) / self.step).clip(1, _BINS - 2)
        index = (position + 0.5).astype(np.intp)
        position -= index
        return index, position


class RelationTerm(ImageTerm):
    """Σw·cost(R, W), from the joint histogram. It knows tissue from ground, where edges are all alike.

    The residual is the cost's slope over the root of its information, and that root is the gain. Flat regions
    count little, since their noise would draw the map to half pixels, and their shading further. In each
    round, R is freed of a smooth gain, such as a coil, a lamp or compression adds.
    """

    is_biased = True

    def __init__(self, level: Level, channel: int, settings: TrackSettings) -> None:
        super().__init__(level.sharp, channel, settings)
        self._bins = [_Bins.of(images[channel]) for images in (self.level.reference, self.level.template)]
        width = _BINS / 2 / min(level.grid.cell_count, _MOST_SAMPLES) ** (1 / 3)
        self._blur = ndimage.gaussian_filter1d(np.eye(_BINS), width)
        self._spread = (1 - _UNRELATED) * self._blur + _UNRELATED / _BINS
        self._steepness = steepness(self.level.reference[channel])
        lattice = level.lattice(settings.shading_spacing[level.grid.ndim - 2])
        self._splines, self._shading = lattice.sampled(level.grid.shape), np.zeros(lattice.shape)
        self._unit = 0.0

    def warped(self, warp: Warp) -> Warped:
        return warp.intensity(self.channel, self.level)

    def _take_weights(self, warps: Sequence[Warp]) -> None:
        self.weights = {window: w * self._steepness[window.slices] for window, w in self.weights.items()}
        for step in range(1 + _SHADING_STEPS):
            if step:
                self._refit_shading(warps)
            self._rows = {
                each: self._bins[0].nearest(self._even(each))[0].astype(np.uint8) for each in self.weights
            }
        if not self._unit:  # a typical gain of 1 keeps the meaning of `alpha`
            table = first_pass(self, warps)
            typical = np.average(table.information(1)[1], weights=table.joint.sum(axis=1))
            self._unit = self._bins[1].step ** 2 / max(typical, _BINS**-2)

    def _even(self, window: Window) -> np.ndarray:
        """R without its shading."""
        return self.reference(window) * np.exp(self._splines.over(window)(self._shading))

    def _refit_shading(self, warps: Sequence[Warp]) -> None:
        """One Gauss-Newton step for the gain's logarithm, with the matrix lumped at the knots."""
        slopes, information = first_pass(self, warps).information(0)
        force, stiffness = np.zeros((2, *self._shading.shape))
        for warp in warps:
            window, columns = warp.window, self._bins[1].nearest(self.warped(warp).image)[0]
            splines, lever = self._splines.over(window), self._even(window) / self._bins[0].step
            force += splines.adjoint(slopes[self._rows[window], columns] * lever, self.weights[window])
            stiffness += splines.adjoint(information[columns] * lever**2, self.weights[window])
        self._shading -= force / (stiffness + _SHADING_RIDGE * stiffness.mean() + _TINY)

    def _places(self, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's flat index in the table, and its distance from there along the row."""
        places, distance = self._bins[1].nearest(self.warped(warp).image)
        places += self._rows[warp.window] * np.intp(_BINS)
        return places, distance

    def gather(self, warp: Warp) -> np.ndarray:
        """The joint histogram. A quadratic B-spline shares each pixel out among three columns."""
        (places, distance), weights = self._places(warp), self.weights[warp.window]
        count, first, second = (
            np.bincount(places.ravel(), each.ravel(), _BINS**2)
            for each in (weights, weights * distance, weights * distance**2)
        )
        outer = count / 8 + second / 2
        shared = count - 2 * outer + np.roll(outer + first / 2, 1) + np.roll(outer - first / 2, -1)
        return shared.reshape(_BINS, _BINS)

    def fit(self, sums: np.ndarray) -> Table:
        """The cost is the derivative of minus the information by the histogram, and sums to it too."""
        joint = self._blur @ sums.clip(0) @ self._spread
        joint += 1e-9 * joint.mean() + _TINY
        rows, columns = joint.sum(axis=1, keepdims=True), joint.sum(axis=0)
        return Table(joint, -self._blur @ np.log(joint / rows * (rows.sum() / columns)) @ self._spread.T)

    def _costs(self, warp: Warp, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's cost, and its derivative by W per bin."""
        (places, distance), cost = self._places(warp), table.cost.ravel()
        before, after = np.roll(cost, 1), np.roll(cost, -1)
        bend = before + after - 2 * cost
        slope, change = ((after - before) / 2)[places], bend[places] * distance
        costs = (cost + bend / 8)[places] + distance * (slope + change / 2)
        return costs, (slope + change) * (distance != 0)  # a value beyond the bins has the distance 0

    def evaluate(self, warp: Warp, statistics: Table) -> Evaluation:
        (costs, slopes), weights = self._costs(warp, statistics), self.weights[warp.window]
        slopes *= weights
        slopes *= self._unit / self._bins[1].step
        return Evaluation(
            self._unit * float(np.vdot(weights, costs)), *warp.chain_rule(self.warped(warp), slopes)
        )

    def residual(self, warp: Warp, statistics: Table) -> tuple[np.ndarray, np.ndarray]:
        root, scale = np.sqrt(statistics.information(1)[1])[self._rows[warp.window]], np.sqrt(self._unit)
        return root * (scale / self._bins[1].step), self._costs(warp, statistics)[1] * (-scale / root)

    def _effective_slopes(self, warp: Warp, statistics: Table) -> Iterator[np.ndarray]:
        yield from self.warped(warp).slopes
