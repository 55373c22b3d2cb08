"""How the carried template W becomes the reference R: by one gain, or by a gain and offset in each window.

Either model eliminates its own unknowns, so the misfit ½Σw·(R − g·W − b)² is a function of W alone.
"""

from typing import Protocol

import numpy as np

from .separable import Separable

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
    """A ridge regression in each of the B-spline ``windows``, which sum to 1 at every pixel.

    Where the images do not correlate, the gain falls to 0, and with it their pull on the map.
    """

    def __init__(self, reference: np.ndarray, weight: np.ndarray, windows: Separable, ridge: float) -> None:
        self._reference, self.weight, self._windows, self._ridge = reference, weight, windows, ridge
        self._count = np.maximum(windows.adjoint(weight), _TINY)
        self._mean = self._averaged(reference)
        self._variance = np.maximum(self._averaged(reference**2) - self._mean**2, 0)

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return self._windows.adjoint(values, self.weight) / self._count

    def _regression(self, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        weighted, gather = self.weight * carried, self._windows.adjoint
        mean = gather(weighted) / self._count
        variance = np.maximum(gather(weighted, carried) / self._count - mean**2, 0)
        covariance = gather(weighted, self._reference) / self._count - mean * self._mean
        gain = np.maximum(covariance, 0) / (variance + self._ridge)
        left = self._variance - gain * covariance
        return gain, self._mean - gain * mean, 0.5 * float(np.vdot(self._count, left))

    def misfit(self, carried: np.ndarray) -> tuple[float, np.ndarray]:
        gain, offset, value = self._regression(carried)
        derivative, work = self._windows(gain**2), self._windows(gain)
        derivative *= carried
        work *= self._reference
        derivative -= work
        derivative += self._windows(gain * offset, work)
        derivative *= self.weight
        return value, derivative

    def fit(self, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, offset = map(self._windows, self._regression(carried)[:2])
        return gain, self._reference - gain * carried - offset

    def unexplained(self, change: np.ndarray) -> np.ndarray:
        return change - self._windows(self._averaged(change))
