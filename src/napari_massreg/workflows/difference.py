"""The difference between a series' corrected frame and its reference, without solving or warping again."""

import numpy as np

from ..core.offset import mass_scale


def frame_difference(
    reference: np.ndarray, warped: np.ndarray, offset: float | None, contrast: str
) -> np.ndarray:
    """``warped``, scaled to the reference's total, minus the reference. It is 0 where either is NaN."""
    scale, seen = mass_scale([reference], offset, contrast), np.isfinite(reference + warped)
    fixed, moved = scale.to_mass(reference), scale.to_mass(warped)
    moved = moved * (fixed.sum(where=seen) / (moved.sum(where=seen) or 1.0))
    return np.where(seen, scale.above_offset(moved) - scale.above_offset(fixed), 0.0)
