"""The package's own ways to build a `Deformation`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks, spline
from .field import Field, stored_shape
from .mapping import Deformation
from .parts import node_displacement


def from_spline(
    coefficients: Any,
    shape: Sequence[int],
    spacing: Sequence[float] | None = None,
    *,
    boundary: str = "open",
    affine: Any = None,
) -> Deformation:
    """The map whose displacement is a cubic B-spline over an image of ``shape``; ``affine`` follows it.

    ``coefficients`` has the shape (d, *lattice.shape) of a `Lattice` over the image, and is in pixels. It is
    copied, and nothing else is held. With a "fixed" or "sliding" ``boundary``, it must keep the walls so.
    """
    array, shape = checks.checked_vectors(coefficients), checks.checked_shape(shape)
    if len(array) != len(shape) or min(array.shape[1:]) < 4:
        raise InputError(
            f"The coefficients have shape {array.shape}; an image of shape {shape} needs {len(shape)} "
            "components, with at least 4 coefficients along each axis."
        )
    if boundary not in ("open", "fixed", "sliding"):
        raise InputError(f"The boundary is {boundary!r}; it must be 'open', 'fixed' or 'sliding'.")
    return Deformation(
        spline.SplineField(spline.LAYOUT, shape, tuple(array), boundary == "sliding", boundary != "open"),
        checks.checked_spacing(spacing, len(shape)),
        None if affine is None else checks.checked_affine(affine, len(shape), may_flip=False),
    )


def from_mapped_spline(
    coefficients: np.ndarray, shape: Sequence[int], spacing: Sequence[float], boundary: str, affine: Any
) -> Deformation:
    """`from_spline` for the solver's own coefficients in a read-only memory map, without a copy."""
    parts = tuple(np.asarray(coefficients))
    field = spline.SplineField(spline.LAYOUT, tuple(shape), parts, boundary == "sliding", boundary != "open")
    return Deformation(field, tuple(spacing), affine)


def from_faces(
    faces: Sequence[np.ndarray], spacing: Sequence[float] | None, *, sliding: bool = False, affine: Any = None
) -> Deformation:
    """The exact match's map: ``faces[k]`` is u_k on the faces normal to axis k, and ``affine`` follows it."""
    components = tuple(checks.coordinates(face, "displacement") for face in faces)
    ndim, shapes = len(components), [component.shape for component in components]
    shape = (shapes[0][0] - 1, *shapes[0][1:]) if ndim in (2, 3) and len(shapes[0]) == ndim else (0,)
    if min(shape) < 1 or shapes != [stored_shape("faces", shape, axis) for axis in range(ndim)]:
        raise InputError(
            f"The faces have shapes {shapes}; each must exceed the image by one along its own axis."
        )
    return Deformation(
        Field("faces", shape, components, bool(sliding)),
        checks.checked_spacing(spacing, ndim),
        None if affine is None else checks.checked_affine(affine, ndim, may_flip=False),
    )


def from_nodes(nodes: Any, spacing: Sequence[float] | None) -> Deformation:
    """The map with the given displacement on the half grid, of shape (d, *(2n + 1))."""
    nodes = checks.checked_vectors(nodes)
    if any(size < 3 or size % 2 == 0 for size in nodes.shape[1:]):
        raise InputError(f"The nodes have shape {nodes.shape}; an axis of n pixels must have 2n + 1 of them.")
    shape = tuple(size // 2 for size in nodes.shape[1:])
    return Deformation(Field("nodes", shape, tuple(nodes)), checks.checked_spacing(spacing, len(nodes)))


def scaled(deformation: Deformation, t: float) -> Deformation:
    """The map with ``t`` times the displacement. An affine is merged into the field."""
    if deformation._affine is not None:
        return from_nodes(t * node_displacement(deformation), deformation.spacing)
    components = tuple(checks.coordinates(t * u, "displacement") for u in deformation._field.components)
    return Deformation(replace(deformation._field, components=components), deformation.spacing)
