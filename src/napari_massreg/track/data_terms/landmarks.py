"""Pairs of points that guide the map."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from ...core.lattice import Lattice
from ..estimate import Guess

_CLICK_ERROR = 1.0  # in pixels of the images' own grid


class LandmarkTerm:
    """½·stiffness·Σ‖φ(p) − q‖². Points are (n, d), from the box's centre."""

    def __init__(self, guess: Guess, points: np.ndarray, targets: np.ndarray) -> None:
        self._rows = guess.lattice.at(points)
        back = np.linalg.inv(guess.motion)
        self._wanted = targets @ back[:-1, :-1].T + back[:-1, -1] - points
        self.lumped = self._rows.sum(axis=0).reshape(guess.lattice.shape)  # the Hessian's row sums

    def value_and_gradient(self, coefficients: np.ndarray, stiffness: float) -> tuple[float, np.ndarray]:
        missed = self._rows @ coefficients.reshape(len(coefficients), -1).T - self._wanted
        gradient = (self._rows.T @ missed).T.reshape(coefficients.shape)
        return 0.5 * stiffness * float(np.square(missed).sum()), stiffness * gradient


def rigid_fit(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The homogeneous turn and shift that best take ``points`` to ``targets`` (Kabsch)."""
    ndim, centre, its_centre = points.shape[1], points.mean(axis=0), targets.mean(axis=0)
    covariance = (targets - its_centre).T @ (points - centre)
    # Too few points leave some turns open; those go to none.
    left, _, right = np.linalg.svd(
        covariance + (1e-6 * abs(covariance).max() + _CLICK_ERROR**2) * np.eye(ndim)
    )
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    motion = np.eye(ndim + 1)
    motion[:-1, :-1] = left @ right
    motion[:-1, -1] = its_centre - motion[:-1, :-1] @ centre
    return motion


def through_landmarks(lattice: Lattice, motion: np.ndarray, points: np.ndarray, targets: np.ndarray) -> Guess:
    """A smooth map that comes near every pair, and tends to ``motion`` far from them."""
    back = np.linalg.inv(motion)
    wanted = targets @ back[:-1, :-1].T + back[:-1, -1] - points
    smooth = RBFInterpolator(
        points,
        wanted,
        kernel="inverse_multiquadric",
        epsilon=4 / max(lattice.extent),
        smoothing=0.02,
        degree=0,
    )
    knots = lattice.knots()
    return Guess(lattice, smooth(knots.reshape(len(knots), -1).T).T.reshape(knots.shape), motion)
