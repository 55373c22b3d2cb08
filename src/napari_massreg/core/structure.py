"""An image's fine structure, free of its brightness and contrast."""

import numpy as np
from scipy import ndimage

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
    return float(np.vdot(first, second)) / (
        float(np.linalg.norm(first)) * float(np.linalg.norm(second)) + 1e-300
    )
