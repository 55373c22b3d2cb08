"""The data term of pairs of points: ½Σ s²·log(1 + ‖φ(p) − q‖²/s²), Cauchy's loss.

A pair that is missed by much more than s hardly pulls. The coarse levels, whose maps miss every pair, count
only the trusted pairs, and in full.
"""

import numpy as np

from ...core.grid import Grid
from ...core.window import Window
from ..estimate import Estimate
from ..warp import Warp
from .term import Evaluation

_LEAST_REACH = 3.0  # s, in pixels
_USUAL_MISSES = 2.0  # s is at least so many times the median miss
_UNBOUNDED = 1e9


class LandmarkTerm:
    """A `DataTerm` with no global statistics. A pair belongs to the window that holds its p.

    ``points`` p and ``targets`` q have the shape (n, d), and run from the centre of the box.
    """

    def __init__(
        self, grid: Grid, estimate: Estimate, points: np.ndarray, targets: np.ndarray, is_finest: bool
    ) -> None:
        self._rows, self._needed = estimate.lattice.at(points), estimate.needed(points, targets)
        shape = np.array(grid.shape)
        self._pixels = np.floor(points / grid.spacing + shape / 2).clip(0, shape - 1)
        trusted = np.ones(len(points), bool) if estimate.trusted is None else estimate.trusted
        self._counts, self._reach = trusted | is_finest, _UNBOUNDED
        if is_finest:
            misses = np.linalg.norm(self._missed(estimate.coefficients)[trusted], axis=1)
            self._reach = max(_LEAST_REACH, _USUAL_MISSES * float(np.median(misses)) if len(misses) else 0)

    def _missed(self, coefficients: np.ndarray) -> np.ndarray:
        return self._rows @ coefficients.reshape(len(coefficients), -1).T - self._needed

    def _squares(self, missed: np.ndarray) -> np.ndarray:
        return np.square(missed / self._reach).sum(axis=1)

    def _inside(self, window: Window) -> np.ndarray:
        return self._counts & ((self._pixels >= window.start) & (self._pixels < window.stop)).all(axis=1)

    def gather(self, warp: Warp) -> np.ndarray:
        return np.zeros(0)

    def fit(self, sums: np.ndarray) -> None:
        return None

    def evaluate(self, warp: Warp, statistics: None) -> Evaluation:
        missed = self._missed(warp.coefficients) * self._inside(warp.window)[:, None]
        squares = self._squares(missed)
        gradient = (self._rows.T @ (missed / (1 + squares[:, None]))).T.reshape(warp.coefficients.shape)
        return Evaluation(0.5 * self._reach**2 * float(np.log1p(squares).sum()), gradient)

    def gauss_newton(self, warp: Warp, statistics: None) -> np.ndarray:
        ndim, *knots = warp.coefficients.shape
        weights = self._inside(warp.window) / (1 + self._squares(self._missed(warp.coefficients)))
        row_sums = (self._rows.T @ weights).reshape(knots)
        return np.multiply.outer(np.diag([1.0] * ndim + [0.0]), row_sums)
