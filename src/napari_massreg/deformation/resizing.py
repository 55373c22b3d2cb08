"""The same map for a binned or a finer copy of its images."""

from collections.abc import Sequence

import numpy as np

from .constructors import from_nodes, from_spline
from .field import along
from .mapping import Deformation
from .parts import coefficients_of, has_folds
from .points import forward
from .spline import SplineField

_MOST_NODES = 2**26  # of a map that is stored node by node


def resized(
    deformation: Deformation, shape: Sequence[int], spacing: Sequence[float] | None = None
) -> Deformation:
    """The map for images of ``shape`` that span the same box. Its size does not grow with ``shape``.

    A spline stays the same spline. Any other map becomes one, whose coefficients are its nodes. That rounds
    its kinks, which can fold a crushed cell; the map is then sampled as it is, if memory allows.
    ``spacing`` is the new pixel size, for a caller who knows it free of rounding.
    """
    shape, field = tuple(shape), deformation._field
    if shape == deformation.shape:
        return deformation
    zoom = np.divide(shape, deformation.shape)
    spacing = spacing or (np.array(deformation.spacing) / zoom).tolist()
    in_pixels = along(zoom, 0, len(shape) + 1)
    boundary = "open" if not field.is_closed else "sliding" if field.sliding else "fixed"
    affine = deformation._affine
    if affine is not None:
        to_new = np.diag([*zoom, 1.0])
        to_new[:-1, -1] = (zoom - 1) / 2
        affine = to_new @ affine @ np.linalg.inv(to_new)
    if isinstance(field, SplineField):
        coefficients = in_pixels * coefficients_of(deformation)
        return from_spline(coefficients, shape, spacing, boundary=boundary, affine=affine)

    strides = np.maximum(np.floor(1 / zoom), 1)
    nodes = [
        np.linspace(0, 2 * n, round(2 * n / stride) + 1).round().astype(np.int64)
        for n, stride in zip(field.shape, strides, strict=True)
    ]
    # With each wall as a centre of symmetry, the spline has the nodes' values there.
    coefficients = np.pad(
        field.on_grid(nodes), [(0, 0), *[(1, 1)] * len(shape)], "reflect", reflect_type="odd"
    )
    smooth = from_spline(in_pixels * coefficients, shape, spacing, boundary=boundary, affine=affine)
    counts = [2 * n + 1 for n in shape]
    if np.prod(counts, dtype=float) > _MOST_NODES or not has_folds(smooth) or has_folds(deformation):
        return smooth
    places = np.indices(counts) / (2 * in_pixels) - 0.5
    moved = forward(field, places.reshape(len(shape), -1)).reshape(places.shape)
    return Deformation(from_nodes(in_pixels * (moved - places), spacing)._field, tuple(spacing), affine)
