"""The inverse of a map, sampled on the template's grid."""

import math

import numpy as np

from .field import Field, stored_shape, transformed
from .points import backward

_POINTS_AT_ONCE = 2_000_000  # bounds the search's memory; each batch passes over the whole mesh


def inverted(field: Field, affine: np.ndarray | None) -> Field:
    """φ⁻¹(y) − y, with the affine merged in: exact at the samples, and linear between them.

    A field given at the centres is sampled there, and so is a spline with an open border. Any other is
    sampled on the half grid, which holds its detail, and whose outer nodes keep a closed border closed.
    """
    ndim = len(field.shape)
    layout = "nodes" if field.is_closed or field.layout == "nodes" else "centres"
    shape = stored_shape(layout, field.shape, 0)
    axes = [np.arange(n, dtype=float) if layout == "centres" else (np.arange(n) - 1) / 2 for n in shape]
    undo = None if affine is None else np.linalg.inv(affine)
    u = np.empty((ndim, *shape))
    step = max(1, _POINTS_AT_ONCE // math.prod(shape[1:]))
    for start in range(0, shape[0], step):
        slab = slice(start, start + step)
        points = np.stack(np.meshgrid(axes[0][slab], *axes[1:], indexing="ij"))
        origins = backward(field, transformed(undo, points.reshape(ndim, -1)))
        u[:, slab] = origins.reshape(points.shape) - points
    return Field(layout, field.shape, tuple(u))
