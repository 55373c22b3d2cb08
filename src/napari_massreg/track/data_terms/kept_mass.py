"""The model in which mass is kept: R = s·W, with W = V·(T(φ) − b) + b and one gain s."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..level import Level
from ..settings import TrackSettings
from ..warp import Warp, Warped
from .image import ImageTerm
from .term import Evaluation


class KeptMassTerm(ImageTerm):
    """s is the ratio of the weighted totals, since least squares would shrink it with the noise.

    The ``offset`` b is the part of the brightness that compression does not raise.
    """

    def __init__(self, level: Level, channel: int, settings: TrackSettings, offset: float = 0.0) -> None:
        super().__init__(level, channel, settings)
        self._offset = offset

    def warped(self, warp: Warp) -> Warped:
        return warp.density(self.channel, self._offset)

    def _take_weights(self, warps: Sequence[Warp]) -> None:
        self._total = sum(float(np.vdot(w, self.reference(window))) for window, w in self.weights.items())

    def gather(self, warp: Warp) -> np.ndarray:
        """Σw·W, Σw·W·R and Σw·W²."""
        image = self.warped(warp).image
        weighted = self.weights[warp.window] * image
        return np.array(
            [weighted.sum(), np.vdot(weighted, self.reference(warp.window)), np.vdot(weighted, image)]
        )

    def fit(self, sums: np.ndarray) -> tuple[float, float]:
        """s, and the mean residual Σw·r·W / Σw·W, through which a change of s acts on the value."""
        if sums[0] <= 0:
            return 0.0, 0.0
        gain = self._total / sums[0]
        return gain, (sums[1] - gain * sums[2]) / sums[0]

    def residual(self, warp: Warp, statistics: tuple[float, float]) -> tuple[float, np.ndarray]:
        residual = np.multiply(self.warped(warp).image, -statistics[0])
        residual += self.reference(warp.window)
        return statistics[0], residual

    def evaluate(self, warp: Warp, statistics: tuple[float, float]) -> Evaluation:
        weight, (gain, residual) = self.weights[warp.window], self.residual(warp, statistics)
        value = 0.5 * float(np.vdot(weight * residual, residual))
        by_image = np.subtract(statistics[1], residual, out=residual)
        by_image *= weight
        by_image *= gain
        return Evaluation(value, *warp.chain_rule(self.warped(warp), by_image))

    def _effective_slopes(self, warp: Warp, statistics: tuple[float, float]) -> Iterator[np.ndarray]:
        warped = self.warped(warp)
        yield from warped.slopes
        # ∂V/∂(div u), as it is for an even swelling
        by_divergence = abs(warp.from_nodes(abs(warp.jacobian) ** (1 - 1 / warp.jacobian.ndim)))
        by_divergence *= np.asarray(warped.by_jacobian)
        yield by_divergence
