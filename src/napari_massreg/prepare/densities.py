"""From the user's images to the positive densities of equal mass that the solver matches."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..errors import InputError
from ..model.spline import without_undershoot
from .noise import is_noise_around_zero

_HOT_FACTOR = 2.0  # how far a lone pixel may outshine everything that is wider than one pixel
_UNEQUAL_TOTALS = 0.1


@dataclass(frozen=True)
class Masses:
    """Both images as amounts: not negative but for noise, free of hot pixels, and each with a mean of 1."""

    reference: np.ndarray
    template: np.ndarray
    offset: float
    warnings: tuple[str, ...]


def as_masses(reference: np.ndarray, template: np.ndarray) -> Masses:
    warnings = []
    images = {"reference": reference, "template": template}
    for name, image in images.items():
        images[name] = _without_lone_extremes(image)
        if clipped := np.count_nonzero(images[name] != image):
            warnings.append(
                f"The {name} has {clipped} lone pixel(s) far outside the range of the rest. "
                "They were clipped for solving; the warped image keeps them."
            )
    offset = min(0.0, *(float(image.min()) for image in images.values()))
    if offset and all(is_noise_around_zero(image) for image in images.values()):
        warnings.append(
            "The images have negative values, which were taken for noise; mass is counted from 0."
        )
        offset = 0.0
    elif offset:
        warnings.append(
            f"The images have negative values; mass is counted from the lowest one, {offset:.6g}."
        )
    means = {}
    for name, image in images.items():
        peak = max(float(image.max()), -offset)
        amount = image / peak - offset / peak if peak else image  # scaled first, so that no sum overflows
        if (mean := float(amount.mean())) <= 0:
            raise InputError(f"The {name} is empty: every pixel is {offset:g}. Choose an image with content.")
        images[name], means[name] = amount / mean, mean * peak
    if min(means.values()) < (1 - _UNEQUAL_TOTALS) * max(means.values()):
        warnings.append(
            f"The template's total is {means['template'] / means['reference']:.3g} times the reference's, "
            "so the images may not show the same mass. They were scaled to equal totals for solving."
        )
    return Masses(images["reference"], images["template"], offset, tuple(warnings))


def _without_lone_extremes(image: np.ndarray) -> np.ndarray:
    """Clip values that no two adjacent pixels come near, unless such points are all that the image shows."""
    high, low = -np.inf, np.inf
    for axis in range(image.ndim):
        layers = np.moveaxis(image, axis, 0)
        high = max(high, np.minimum(layers[1:], layers[:-1]).max())
        low = min(low, np.maximum(layers[1:], layers[:-1]).min())
    if high <= low:
        return image
    reach = (_HOT_FACTOR - 1) * (high - min(low, 0))
    return np.clip(image, min(low, 0) - reach, high + reach)


def as_densities(
    masses: Masses, smoothing: float, floor: float, positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth, scale to a common peak of 1 and lift black to ``floor``; the totals stay equal.

    An exact match needs ``positive`` densities, between the pixels too. That would bias a least-squares fit.
    """
    images = [ndimage.gaussian_filter(mass, smoothing) for mass in (masses.reference, masses.template)]
    if positive:
        images = [np.maximum(image, 0) for image in images]
    images = [image / image.mean() for image in images]
    scale = (1 - floor) / max(image.max() for image in images)
    reference, template = (floor + scale * image for image in images)
    return (
        (without_undershoot(reference), without_undershoot(template)) if positive else (reference, template)
    )
