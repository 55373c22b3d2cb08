"""From masses to the positive densities of equal mass that the solver matches."""

import numpy as np
from scipy import ndimage

from ..core.pair import Masses
from ..core.spline_image import without_undershoot


def as_densities(
    masses: Masses, smoothing: float, floor: float, positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth, scale to a common peak of 1 and lift black to ``floor``; the totals stay equal.

    An exact match needs ``positive`` densities, between the pixels too. That would bias a least-squares fit.
    """
    if masses.densities:
        return masses.densities
    images = [ndimage.gaussian_filter(mass, smoothing) for mass in (masses.reference, masses.template)]
    if positive:
        images = [np.maximum(image, 0) for image in images]
    images = [image / image.mean() for image in images]
    scale = (1 - floor) / max(image.max() for image in images)
    reference, template = (floor + scale * image for image in images)
    return (
        (without_undershoot(reference), without_undershoot(template)) if positive else (reference, template)
    )
