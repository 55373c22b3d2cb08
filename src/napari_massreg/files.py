"""A released name of `napari_massreg.io`."""

from .io import read_deformation

__all__ = ["read_deformation"]
