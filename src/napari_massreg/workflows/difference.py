"""The difference between a series' corrected frame and its reference, without solving or warping again."""

import numpy as np

from ..assess.comparison import mass_difference
from ..core.offset import mass_scale


def frame_difference(
    reference: np.ndarray, warped: np.ndarray, offset: float | None, contrast: str, match: str | None = None
) -> np.ndarray:
    """``warped``, scaled to the reference's total, minus the reference. It is 0 where either is NaN.

    If the frame's ``match`` was "structure", it is the difference of their edges.
    """
    scale, seen = mass_scale([reference], offset, contrast), np.isfinite(reference + warped)
    return mass_difference(scale, scale.to_mass(reference), scale.to_mass(warped), seen, match)
