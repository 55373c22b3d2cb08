"""TIFF, with the metadata of OME and of ImageJ, through tifffile."""

from .reader import is_plain, open_file
from .writer import fits_single_precision, holds_origin, is_ome, write

__all__ = ["fits_single_precision", "holds_origin", "is_ome", "is_plain", "open_file", "write"]
