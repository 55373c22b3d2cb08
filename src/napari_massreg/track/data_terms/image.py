"""The data term of one channel: ½Σw·r², where r is the reference minus what the warped template predicts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.window import Window
from ..level import Level
from ..settings import TrackSettings
from ..warp import Warp, Warped
from .noise import LEAST_VARIANCE, ForceScatter
from .term import Evaluation, first_pass, total

_CHANCE = 6.0  # about four standard deviations of the correlation of noise, times the root of its samples


@dataclass(frozen=True)
class Information:
    """What one channel tells of the motion."""

    blocks: np.ndarray  # as in `DataTerm.gauss_newton`, for all windows
    noise: float  # the variance of the white noise that would mislead as much as the residual does
    unmatched: float  # about 1 if the residual is noise, and more if it holds motion; 0 if not measured


class ImageTerm(ABC):
    """A `DataTerm` with robust weights w. A subclass says how the template predicts the reference.

    `reweigh` must be called first, and sets:

    - ``weights``: w, for each window;
    - ``local_variance``: the mean of r² around each knot of ``lattice``;
    - ``texture``: how much the image around each of those knots tells of motion;
    - ``variance``: the local variance that is typical of the textured parts, and has the weight 1.
    """

    is_biased = False  # whether the residual holds more than noise and motion, even under the true map
    trust = 1.0  # its weight, among the terms that look at the same pixels

    def __init__(self, level: Level, channel: int, settings: TrackSettings) -> None:
        self.level, self.channel, self.settings = level, channel, settings
        self.lattice = level.lattice(settings.local_spacing[level.grid.ndim - 2])
        self.weights: dict[Window, np.ndarray] = {}
        self.variance = 0.0

    @abstractmethod
    def warped(self, warp: Warp) -> Warped:
        """W, the template as this model carries it to the reference."""

    @abstractmethod
    def gather(self, warp: Warp) -> np.ndarray: ...

    @abstractmethod
    def fit(self, sums: np.ndarray) -> Any: ...

    @abstractmethod
    def evaluate(self, warp: Warp, statistics: Any) -> Evaluation: ...

    @abstractmethod
    def residual(self, warp: Warp, statistics: Any) -> tuple[np.ndarray | float, np.ndarray]:
        """The gain that multiplies W, and r."""

    @abstractmethod
    def _take_weights(self, warps: Sequence[Warp]) -> None:
        """Work out all that depends on ``weights`` and not on the map."""

    @abstractmethod
    def _effective_slopes(self, warp: Warp, statistics: Any) -> Iterator[np.ndarray]:
        """∂W/∂φ, less what the model's own unknowns absorb; then ∂W/∂(div u), if W depends on it."""

    def linearised(self, warps: Sequence[Warp]) -> Any:
        """The statistics for `gauss_newton`. A model may add to those of the first pass."""
        return first_pass(self, warps)

    def reference(self, window: Window) -> np.ndarray:
        return self.level.reference[self.channel][window.slices]

    def reweigh(self, warps: Sequence[Warp]) -> None:
        """Set w = overlap / (local variance + a floor + r²/outlier²), which is Cauchy's weight.

        Photon noise, a flash and tissue without a counterpart all raise the local variance.
        """
        settings, splines = self.settings, self.lattice.sampled(self.level.grid.shape)
        overlaps = {warp.window: warp.overlap() for warp in warps}
        if not self.weights:
            self.weights = overlaps
            self._take_weights(warps)
        statistics, squares, sums = first_pass(self, warps), {}, np.zeros((3, *self.lattice.shape))
        for warp in warps:
            window, slopes = warp.window, self.warped(warp).slopes
            squares[window], around = np.square(self.residual(warp, statistics)[1]), splines.over(window)
            sums[0] += around.adjoint(overlaps[window])
            sums[1] += around.adjoint(squares[window], overlaps[window])
            sums[2] += around.adjoint(np.einsum("k...,k...->...", slopes, slopes), overlaps[window])
        self.local_variance = sums[1] / (sums[0] + 1e-9) + LEAST_VARIANCE
        self.texture = np.sqrt(sums[2] * sums[0]) + 1e-100
        self.variance = float(np.exp(np.average(np.log(self.local_variance), weights=self.texture)))
        for window, weight in squares.items():  # in place, to spare a volume's memory
            weight /= settings.outlier**2
            weight += splines.over(window)(self.local_variance + settings.variance_floor * self.variance)
            np.divide(overlaps[window], weight, out=weight)
            weight *= self.level.grid.cell_volume * (1 + settings.variance_floor) * self.variance
        self.weights, self._seen = squares, {window: each > 0.5 for window, each in overlaps.items()}
        self._take_weights(warps)

    def gauss_newton(self, warp: Warp, statistics: Any) -> np.ndarray:
        return _blocks(warp, self._weighted_rows(warp, statistics)[0])

    def information(self, warps: Sequence[Warp], measures_unmatched: bool) -> Information:
        """The Gauss-Newton blocks and the noise, in one pass over the windows."""
        statistics, scatter = (
            self.linearised(warps),
            ForceScatter(self.level, measures_unmatched and not self.is_biased),
        )

        def blocks(warp: Warp) -> np.ndarray:
            rows, residual = self._weighted_rows(warp, statistics)
            scatter.add(warp.window, rows[: residual.ndim], residual)
            return _blocks(warp, rows)

        return Information(total(map(blocks, warps)), *scatter.noise_and_unmatched())

    def _weighted_rows(self, warp: Warp, statistics: Any) -> tuple[list[np.ndarray], np.ndarray]:
        """The derivatives of the prediction by φ and div u, and r, each times √w."""
        gain, residual = self.residual(warp, statistics)
        factor = np.sqrt(self.weights[warp.window])
        residual *= factor
        factor *= gain
        return [factor * slope for slope in self._effective_slopes(warp, statistics)], residual

    def edge_correlation(self, warps: Sequence[Warp]) -> tuple[float, float]:
        """The correlation of ∇W with ∇R: the share of the squared gradient that is signal, not noise.

        The second value is the correlation that pure noise stays below.
        """
        sums = np.zeros(3)
        for warp in warps:
            images, seen = self._images(warp), self._seen[warp.window]
            for axis in range(seen.ndim):
                first, second = (
                    seen * np.diff(each, axis=axis, append=each.take([-1], axis)) for each in images
                )
                sums += np.vdot(first, second), np.vdot(first, first), np.vdot(second, second)
        count = sum(map(np.count_nonzero, self._seen.values())) + 1
        chance = _CHANCE * max(self.level.smoothing, 0.7) ** (self.lattice.ndim / 2) / np.sqrt(count)
        return float(sums[0] / (np.sqrt(sums[1] * sums[2]) + 1e-300)), float(chance)

    def largest_mismatch(self, warps: Sequence[Warp]) -> tuple[float, float]:
        """The largest |W − s·R| where both images see, and the ratio s of their weighted totals."""
        warped, reference = total(
            np.array([np.vdot(self.weights[each.window], image) for image in self._images(each)])
            for each in warps
        )
        factor, largest = float(warped / reference) if reference else 1.0, 0.0
        for warp in warps:
            mismatch = np.multiply(self.reference(warp.window), -factor)
            mismatch += self.warped(warp).image
            mismatch *= self._seen[warp.window]
            largest = max(largest, mismatch.max(), -mismatch.min())
        return float(largest), factor

    def _images(self, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        return self.warped(warp).image, self.reference(warp.window)


def _blocks(warp: Warp, rows: list[np.ndarray]) -> np.ndarray:
    """The products of ``rows``, lumped at the knots and turned from the template's indices to u."""
    ndim, *knots = warp.coefficients.shape
    blocks = np.zeros((ndim + 1, ndim + 1, *knots))
    for a, b in zip(*np.triu_indices(len(rows)), strict=True):
        blocks[a, b] = blocks[b, a] = warp.from_knots.adjoint(rows[a], rows[b])
    turn = np.eye(ndim + 1)
    turn[:-1, :-1] = warp.to_indices
    return np.tensordot(turn.T, np.tensordot(turn.T, blocks, (1, 1)), (1, 1))
