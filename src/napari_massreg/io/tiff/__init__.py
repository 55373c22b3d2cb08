"""TIFF, with the metadata of OME and of ImageJ, through tifffile."""

from .reader import is_plain, open_file
from .writer import fits_single_precision, holds_origin, write

__all__ = ["fits_single_precision", "holds_origin", "is_plain", "open_file", "write"]
