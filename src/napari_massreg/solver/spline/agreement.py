"""How well two images' fine structure agrees, whatever their brightness."""

import numpy as np
from scipy import ndimage

from .guess import Guess
from .level import Level
from .volume import Volume

_FINEST, _COARSEST, _CONTRAST_WIDTH = 0.8, 3.0, 4.0  # Gaussian σ, in cells
_FAINT = 0.3  # of the mean contrast; fainter structure may be noise, and is not raised to the same level


def detail(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, _FINEST) - ndimage.gaussian_filter(image, _COARSEST)


def structure(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The detail, with its contrast evened out, so that no bright spot rules it."""
    band = detail(image)
    power = ndimage.gaussian_filter(weight * band**2, _CONTRAST_WIDTH)
    return weight * band / np.sqrt(power + _FAINT * power.mean() + 1e-20)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def agreement(level: Level, guess: Guess) -> tuple[float, float]:
    """The correlation of the structure where both images see, and the share of the reference that this is."""
    indices = guess.displacement(level.grid.shape) + np.indices(level.grid.shape)
    overlap = level.overlap(indices)
    moved = level.template_at(indices)
    if guess.keeps_mass:
        volume = Volume(guess.lattice, level.grid.shape)
        moved = (moved - guess.offset) * volume.to_pixels(volume(guess.coefficients)[0])
    return correlation(structure(level.reference, overlap), structure(moved, overlap)), float(overlap.mean())
