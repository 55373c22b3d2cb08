"""Correct the distortion of echo-planar MRI from two scans with opposite phase encoding."""

from .correction import correct_epi
from .result import EpiResult, line_deformation, undistort

__all__ = ["EpiResult", "correct_epi", "line_deformation", "undistort"]
