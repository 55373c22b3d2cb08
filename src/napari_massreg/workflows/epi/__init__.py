"""EPI correction of images with a geometry: their phase encoding, the field in Hz, and the files."""

from .encoding import PhaseEncoding, read_encoding
from .field import FieldMap
from .files import SeriesToCorrect, apply_field_files, correct_epi_files
from .pair import EpiCorrection, EpiPair

__all__ = [
    "EpiCorrection",
    "EpiPair",
    "FieldMap",
    "PhaseEncoding",
    "SeriesToCorrect",
    "apply_field_files",
    "correct_epi_files",
    "read_encoding",
]
