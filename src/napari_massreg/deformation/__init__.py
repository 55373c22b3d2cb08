"""The map φ from the reference to the template: points, conservative warp, folds and storage."""

from .constructors import from_faces, from_mapped_spline, from_nodes, from_spline, scaled
from .lazy import lazy_map, lazy_warp
from .mapping import Deformation
from .parts import (
    affine_of,
    coefficients_of,
    elastic_displacement,
    has_folds,
    keeps_border,
    mass_outside,
    node_displacement,
    with_known_folds,
)
from .resampling import fraction_outside, resample
from .resizing import resized
from .storage import SUFFIX
from .windows import cells_in, displacement_in, folds_in, source_window, strain_in, warp_in

__all__ = [
    "SUFFIX",
    "Deformation",
    "affine_of",
    "cells_in",
    "coefficients_of",
    "displacement_in",
    "elastic_displacement",
    "folds_in",
    "fraction_outside",
    "from_faces",
    "from_mapped_spline",
    "from_nodes",
    "from_spline",
    "has_folds",
    "keeps_border",
    "lazy_map",
    "lazy_warp",
    "mass_outside",
    "node_displacement",
    "resample",
    "resized",
    "scaled",
    "source_window",
    "strain_in",
    "warp_in",
    "with_known_folds",
]
