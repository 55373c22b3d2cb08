"""Measure the noise by how the images' force scatters between small patches (a sandwich estimate).

Residuals are correlated, by smoothing and by whatever the model lacks, so their variance would understate how
far they mislead. The force on a patch is f = Σ B·r·∇W, with B the patch's B-spline. White noise of variance
σ² gives it the variance σ²·Σ B²·‖∇W‖².
"""

import numpy as np

from ...core.window import Window
from ..level import Level

LEAST_VARIANCE = 1e-10  # the densities peak at 1

_SQUARED_SPLINE = 151 / 315  # ∫B², for a cubic B-spline
# A mean of low powers, so that a few patches of unmatched motion do not pass for noise everywhere; and its
# value for pure noise, whose scatter is χ² with about one and a half degrees of freedom.
_POWER, _POWER_OF_NOISE = 0.25, 0.877
_WIDER = 3


class ForceScatter:
    """Gathers the force window by window.

    A fit takes away the very force that is measured. The residual of a few pixels further on still has it, so
    the larger of the two estimates counts. Noise scatters alike in wider patches, whereas the force of
    unmatched motion adds up in them: the ratio of the two scatters tells one from the other.
    """

    def __init__(self, level: Level, measures_unmatched: bool) -> None:
        self._level, spacing = level, max(3, 4 * level.smoothing)
        self._narrow = _Patches(level, spacing, 2)
        self._wide = _Patches(level, _WIDER * spacing, 1) if measures_unmatched else None

    def add(self, window: Window, slopes: list[np.ndarray], residual: np.ndarray) -> None:
        """``slopes`` and ``residual`` have the window's shape, and include the root of the weights."""
        further = np.roll(residual, round(2 + 3 * self._level.smoothing), tuple(range(residual.ndim)))
        self._narrow.add(window, slopes, [residual, further])
        if self._wide:
            self._wide.add(window, slopes, [residual])

    def noise_and_unmatched(self) -> tuple[float, float]:
        """As in `Information`."""
        noise = max(*self._narrow.variances(), LEAST_VARIANCE * self._level.grid.cell_volume)
        return noise, self._wide.variances()[0] / noise if self._wide else 0.0


class _Patches:
    """The force of some residuals on B-splines that are ``spacing`` pixels apart."""

    def __init__(self, level: Level, spacing: float, residuals: int) -> None:
        lattice = level.lattice(spacing)
        self._splines, self._stiffness = lattice.sampled(level.grid.shape), np.full(lattice.shape, 1e-100)
        self._forces = np.zeros((residuals, lattice.ndim, *lattice.shape))

    def add(self, window: Window, slopes: list[np.ndarray], residuals: list[np.ndarray]) -> None:
        splines = self._splines.over(window)
        for axis, slope in enumerate(slopes):
            self._stiffness += splines.adjoint(slope, slope)
            self._forces[:, axis] += [splines.adjoint(residual, slope) for residual in residuals]

    def variances(self) -> list[float]:
        """For each residual, the σ² of the white noise that would scatter the force as much."""
        expected = self._stiffness * _SQUARED_SPLINE**self._stiffness.ndim
        means = [
            np.average((squared / expected) ** _POWER, weights=expected)
            for squared in np.square(self._forces).sum(axis=1)
        ]
        return [float(mean / _POWER_OF_NOISE) ** (1 / _POWER) for mean in means]
