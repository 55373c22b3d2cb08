"""How the carried template W becomes the reference R: by one gain, or by a gain and offset in each window.

Either model eliminates its own unknowns, so the misfit ½Σw·(R − g·W − b)² is a function of W alone.
"""

from typing import Protocol

import numpy as np

from ...core.lattice import Lattice
from .planes import Planes

_TINY = 1e-300


class Brightness(Protocol):
    weight: np.ndarray  # w

    def misfit(self, carried: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit, and its derivative by W."""

    def fit(self, carried: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """The gain and the residual."""

    def unexplained(self, change: np.ndarray) -> np.ndarray:
        """What is left of a change of W once the offset has made up for what it can."""


class KeptMass:
    """R = s·W, with s the ratio of the totals. Least squares would shrink s with the noise."""

    def __init__(self, reference: np.ndarray, weight: np.ndarray) -> None:
        self._reference, self.weight = reference, weight
        self._total = float(np.vdot(weight, reference))

    def misfit(self, carried: np.ndarray) -> tuple[float, np.ndarray]:
        gain, residual = self.fit(carried)
        weighted = self.weight * residual
        by_gain = np.vdot(weighted, carried) * gain / (self._total or _TINY)
        return 0.5 * float(np.vdot(weighted, residual)), gain * (by_gain * self.weight - weighted)

    def fit(self, carried: np.ndarray) -> tuple[float, np.ndarray]:
        total = float(np.vdot(self.weight, carried))
        gain = self._total / total if total > 0 else 0.0
        return gain, self._reference - gain * carried

    def unexplained(self, change: np.ndarray) -> np.ndarray:
        return change


class FreeMass:
    """A ridge regression in each B-spline of ``lattice``; these windows sum to 1 at every pixel.

    A ``tilted`` offset keeps the slope of uneven lighting from pulling the map to one in the template.
    Where the images do not correlate, the gain falls to 0, and with it their pull on the map.
    """

    def __init__(
        self, reference: np.ndarray, weight: np.ndarray, lattice: Lattice, ridge: float, tilted: bool
    ) -> None:
        self._reference, self.weight, self._ridge = reference, weight, ridge
        self._windows, self._planes = lattice.sampled(weight.shape), Planes(lattice, weight, tilted)
        weighted = weight * reference
        moments, self._ground = self._planes.fitted(weighted)
        self._variance = self._covariance(weighted, reference, moments, self._ground).clip(0)

    def _covariance(
        self, weighted: np.ndarray, other: np.ndarray, moments: np.ndarray, ground: np.ndarray
    ) -> np.ndarray:
        """Of what the planes leave of two images, given one's ``moments`` and the other's ``ground``."""
        return self._windows.adjoint(weighted, other) / self._planes.count - (moments * ground).sum(axis=0)

    def _regression(self, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        weighted = self.weight * carried
        moments, ground = self._planes.fitted(weighted)
        variance = self._covariance(weighted, carried, moments, ground).clip(0)
        covariance = self._covariance(weighted, self._reference, moments, self._ground)
        gain = np.maximum(covariance, 0) / (variance + self._ridge)
        left = self._variance - gain * covariance
        return gain, self._ground - gain * ground, 0.5 * float(np.vdot(self._planes.count, left))

    def misfit(self, carried: np.ndarray) -> tuple[float, np.ndarray]:
        gain, offset, value = self._regression(carried)
        derivative, work = self._planes.blended(gain * offset), self._windows(gain)
        work *= self._reference
        derivative -= work
        derivative += np.multiply(self._windows(gain**2, work), carried, out=work)
        derivative *= self.weight
        return value, derivative

    def fit(self, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gains, offset, _ = self._regression(carried)
        residual, gain = self._planes.blended(-offset), self._windows(gains)
        residual += self._reference
        residual -= gain * carried
        return gain, residual

    def unexplained(self, change: np.ndarray) -> np.ndarray:
        left = self._planes.blended(self._planes.fitted(change, self.weight)[1])
        return np.subtract(change, left, out=left)
