"""Points in a CSV file, as people and spreadsheets save it, or in a file of elastix, BigWarp or 3D Slicer."""

from .file import SUFFIXES, PointFile, read_points

__all__ = ["SUFFIXES", "PointFile", "read_points"]
