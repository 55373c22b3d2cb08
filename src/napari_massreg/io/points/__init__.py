"""Points in a CSV file, as people and spreadsheets save it, or in a point file of elastix."""

from .file import SUFFIXES, PointFile, read_points

__all__ = ["SUFFIXES", "PointFile", "read_points"]
