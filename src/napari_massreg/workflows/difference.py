"""The difference between a series' corrected frame and its reference, without solving or warping again."""

import numpy as np

from ..assess.comparison import edge_difference
from ..core.offset import mass_scale


def frame_difference(
    reference: np.ndarray, warped: np.ndarray, offset: float | None, contrast: str, match: str | None = None
) -> np.ndarray:
    """``warped``, scaled to the reference's total, minus the reference. It is 0 where either is NaN.

    If the frame's ``match`` was "structure", it is the difference of their edges.
    """
    scale, seen = mass_scale([reference], offset, contrast), np.isfinite(reference + warped)
    fixed, moved = scale.to_mass(reference), scale.to_mass(warped)
    if match == "structure":
        return edge_difference(scale.above_offset(fixed), scale.above_offset(moved), seen)
    moved = moved * (fixed.sum(where=seen) / (moved.sum(where=seen) or 1.0))
    return np.where(seen, scale.above_offset(moved) - scale.above_offset(fixed), 0.0)
