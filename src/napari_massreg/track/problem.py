"""What stays the same on all levels of one registration."""

from dataclasses import dataclass

import numpy as np

from .border import Border
from .settings import DEFAULTS, TrackSettings


@dataclass(frozen=True)
class Problem:
    """The user's choices. Lengths are in the images' own pixels, and None is chosen from the images."""

    border: Border
    lam: float = 0.0  # λ/μ
    regularisation: float | None = None  # αμ/2
    curvature: float | None = None  # ℓ
    landmarks: tuple[np.ndarray, np.ndarray] | None = None  # each (n, d), from the box's centre
    prevent_folds: bool = True
    tolerance: float = 1e-3
    max_iterations: int = 100
    settings: TrackSettings = DEFAULTS
    shortest_wavelength: float = 0.0  # of the motion that a faint image can tell; 0 for a clear one
