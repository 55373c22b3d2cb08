"""What the package, but no user, needs to know of a `Deformation`."""

from typing import Any

import numpy as np

from . import checks
from .field import centre_displacement, displaced_grid, nodes_of, stored_shape
from .mapping import Deformation, read_only
from .resampling import fraction_outside
from .spline import SplineField
from .warping import lost_fraction


def coefficients_of(deformation: Deformation) -> np.ndarray | None:
    """A copy of the coefficients that `from_spline` was given. None for a dense map."""
    return np.array(deformation._field.components) if isinstance(deformation._field, SplineField) else None


def has_folds(deformation: Deformation) -> bool:
    """Whether any cell is folded. For a spline, this needs no array of the image's size."""
    return deformation._has_folds


def keeps_border(deformation: Deformation) -> bool:
    """Whether the deformed cells tile the image."""
    return deformation._field.is_closed and deformation._affine is None


def with_known_folds(deformation: Deformation, has_any: bool) -> Deformation:
    """The deformation, spared its own search for folds, which a caller has made window by window."""
    vars(deformation)["_has_folds"] = has_any
    return deformation


def node_displacement(deformation: Deformation) -> np.ndarray:
    """φ(x) − x on the half grid, whose node j lies at (j − 1)/2."""
    field = deformation._field
    u = np.empty((len(field.shape), *stored_shape("nodes", field.shape, 0)))
    for block in field.blocks():
        nodes = nodes_of(block)
        u[:, *(slice(node[0], node[-1] + 1) for node in nodes)] = displaced_grid(
            field, deformation._affine, nodes
        )
    return u


def elastic_displacement(deformation: Deformation) -> np.ndarray:
    """u at the pixel centres, without the affine."""
    if deformation._affine is None:
        return deformation.displacement
    return read_only(centre_displacement(deformation._field, None))


def affine_of(deformation: Deformation) -> np.ndarray | None:
    """The homogeneous matrix that is applied after the elastic part, if there is one."""
    return None if deformation._affine is None else deformation._affine.copy()


def mass_outside(deformation: Deformation, array: Any) -> float:
    """The fraction of the array's absolute mass that no cell of the reference draws."""
    mass = np.abs(checks.finite_floats(deformation._checked_image(array), "array"))
    if not deformation._field.is_closed:
        return lost_fraction(mass, deformation.warp(mass))
    # The cells tile the image, so only the affine can lose anything.
    affine = deformation._affine
    return 0.0 if affine is None else fraction_outside(mass, affine, deformation.shape)
