"""How landmarks look."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...workflows.colours import ARROWS

_MARKS_ACROSS = 50


def landmark_style(shape: Sequence[int], count: int = 0) -> dict[str, Any]:
    """The keywords of a Points layer with ``count`` numbered landmarks, on an image of this shape."""
    return {
        "size": max(max(shape) / _MARKS_ACROSS, 2),
        "face_color": "transparent",
        "border_color": ARROWS,
        "border_width": 0.2,
        "blending": "translucent_no_depth",
        "features": {"pair": 1 + np.arange(count)},
        "text": {"string": "{pair}", "color": ARROWS, "anchor": "upper_left", "size": 10},
    }
