"""Images, displacement fields and points in the formats of the field."""

from .fields import read_deformation

__all__ = ["read_deformation"]
