"""The map φ from the reference to the template: points, conservative warp, folds and storage."""

from .mapping import (
    Deformation,
    affine_of,
    elastic_displacement,
    from_faces,
    from_nodes,
    mass_outside,
    node_displacement,
    scaled,
)
from .resampling import fraction_outside, resample
from .storage import SUFFIX

__all__ = [
    "SUFFIX",
    "Deformation",
    "affine_of",
    "elastic_displacement",
    "fraction_outside",
    "from_faces",
    "from_nodes",
    "mass_outside",
    "node_displacement",
    "resample",
    "scaled",
]
