"""Estimate an image's noise from the image alone."""

import numpy as np
from scipy import ndimage

_NORMAL_MEDIAN = 0.6745  # of |x|, for a standard normal x
_LEVEL_SMOOTHING = 2.0
_SIGNIFICANT = 10.0  # standard deviations; generous, since noise is seldom white


def _roughness(image: np.ndarray) -> np.ndarray:
    """|Second differences along every axis in turn|, which keep white noise and drop most structure."""
    for axis in range(image.ndim):
        image = ndimage.correlate1d(image, np.array([1, -2, 1]) / np.sqrt(6), axis, mode="mirror")
    return abs(image)


def noise_level(image: np.ndarray, mask: np.ndarray | None = None) -> float:
    """The standard deviation of white noise where the image is bright, which is where motion shows."""
    level = ndimage.gaussian_filter(image, _LEVEL_SMOOTHING)
    inside = np.ones(image.shape, bool) if mask is None else ndimage.minimum_filter(mask, 3)
    if not inside.any():
        return 0.0
    bright = inside & (level >= min(level[inside].mean(), level[inside].max()))
    return float(np.median(_roughness(image)[bright])) / _NORMAL_MEDIAN


def is_noise_around_zero(image: np.ndarray) -> bool:
    """Whether noise explains the negative values: the total is clearly positive, and no region is below 0."""
    if image.min() >= 0:
        return True
    image = image / abs(image).max()
    noise = np.median(_roughness(image)[image < 0]) / _NORMAL_MEDIAN
    left_by_smoothing = (2 * np.sqrt(np.pi) * _LEVEL_SMOOTHING) ** (-image.ndim / 2)
    level = ndimage.gaussian_filter(image, _LEVEL_SMOOTHING, mode="wrap")
    has_mass = image.mean() > _SIGNIFICANT * noise / np.sqrt(image.size)
    return bool(has_mass and level.min() > -_SIGNIFICANT * noise * left_by_smoothing)


def no_mass(image: np.ndarray) -> float:
    """The value from which an image's mass counts, as in `register`."""
    lowest = min(0.0, float(image.min()))
    return 0.0 if lowest and is_noise_around_zero(image.astype(np.float64)) else lowest
