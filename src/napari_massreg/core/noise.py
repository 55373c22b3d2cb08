"""Estimate an image's noise from the image alone."""

import numpy as np
from scipy import ndimage

_NORMAL_MEDIAN = 0.6745  # of |x|, for a standard normal x
_LEVEL_SMOOTHING = 2.0
_SAMPLE = (1024, 80)  # pixels along each axis that tell enough of a large 2D or 3D image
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


def noise_variance(image: np.ndarray, mask: np.ndarray) -> float:
    """The mean variance of white noise inside a mask. Sharp edges add to it, so it suits faint images."""
    inside = ndimage.minimum_filter(mask > 0, 3)
    return float(np.square(_roughness(image)[inside]).mean()) if inside.any() else 0.0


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


def smoothing_for_gradients(
    image: np.ndarray, mask: np.ndarray | None, share: float, least: float, most: float
) -> float:
    """The Gaussian σ that leaves noise at most ``share`` of the squared gradient in the bright parts."""
    middle = tuple(
        slice(max(n - _SAMPLE[image.ndim - 2], 0) // 2, (n + _SAMPLE[image.ndim - 2]) // 2)
        for n in image.shape
    )
    if mask is not None and not mask[middle].any():
        middle = (slice(None),) * image.ndim
    image, mask = image[middle], None if mask is None else mask[middle]
    level = ndimage.gaussian_filter(image, _LEVEL_SMOOTHING)
    bright = level >= min(level.mean(where=True if mask is None else mask), level.max())
    bright = bright if mask is None or not (bright & mask).any() else bright & mask
    noise, impulse = noise_level(image, mask), np.pad([1.0], 20)
    for sigma in np.geomspace(least, most, 6):
        kernel = ndimage.gaussian_filter(impulse, sigma)
        left = image.ndim * np.square(np.gradient(kernel)).sum() * np.square(kernel).sum() ** (image.ndim - 1)
        slopes = sum(
            np.square(slope[bright]).mean() for slope in np.gradient(ndimage.gaussian_filter(image, sigma))
        )
        if noise**2 * left <= share * slopes:
            break
    return round(float(sigma), 2)
