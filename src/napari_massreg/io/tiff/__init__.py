"""TIFF, with the metadata of OME and of ImageJ, through tifffile."""

from .reader import is_plain, open_file
from .writer import holds_origin, write

__all__ = ["holds_origin", "is_plain", "open_file", "write"]
