"""DICOM, through pydicom: one file, with one frame or many, or a folder that holds one series."""

from .reader import is_dicom, open_file
from .writer import write

__all__ = ["is_dicom", "open_file", "write"]
