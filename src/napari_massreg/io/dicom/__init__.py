"""DICOM, through pydicom: one file, with one frame or many, or a folder that holds one series."""

from .reader import is_dicom, open_file
from .writer import can_hold, is_own_series, write

__all__ = ["can_hold", "is_dicom", "is_own_series", "open_file", "write"]
