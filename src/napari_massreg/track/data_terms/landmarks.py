"""The data term of pairs of points: ½Σ‖φ(p) − q‖²."""

import numpy as np

from ...core.grid import Grid
from ...core.window import Window
from ..estimate import Estimate
from ..warp import Warp
from .term import Evaluation


class LandmarkTerm:
    """A `DataTerm` with no global statistics. A pair belongs to the window that holds its p.

    ``points`` p and ``targets`` q have the shape (n, d), and run from the centre of the box.
    """

    def __init__(self, grid: Grid, estimate: Estimate, points: np.ndarray, targets: np.ndarray) -> None:
        self._rows, self._needed = estimate.lattice.at(points), estimate.needed(points, targets)
        shape = np.array(grid.shape)
        self._pixels = np.floor(points / grid.spacing + shape / 2).clip(0, shape - 1)

    def _inside(self, window: Window) -> np.ndarray:
        return ((self._pixels >= window.start) & (self._pixels < window.stop)).all(axis=1)

    def gather(self, warp: Warp) -> np.ndarray:
        return np.zeros(0)

    def fit(self, sums: np.ndarray) -> None:
        return None

    def evaluate(self, warp: Warp, statistics: None) -> Evaluation:
        coefficients = warp.coefficients
        missed = self._rows @ coefficients.reshape(len(coefficients), -1).T - self._needed
        missed[~self._inside(warp.window)] = 0
        gradient = (self._rows.T @ missed).T.reshape(coefficients.shape)
        return Evaluation(0.5 * float(np.square(missed).sum()), gradient)

    def gauss_newton(self, warp: Warp, statistics: None) -> np.ndarray:
        ndim, *knots = warp.coefficients.shape
        row_sums = (self._rows.T @ self._inside(warp.window)).reshape(knots)
        return np.multiply.outer(np.diag([1.0] * ndim + [0.0]), row_sums)
