"""A quick second opinion on the motion: optical flow (Lucas and Kanade) of the images' structure.

It knows nothing of mass or of a border, so it shares none of the solvers' assumptions.
"""

import numpy as np
from scipy import ndimage

_WINDOW = 9  # cells; the box is applied twice
_COARSEST = 16
_ITERATIONS = (2, 3)  # on the finest level, and on the others
_DAMPING = 0.05  # of the mean squared gradient; where there is less, the flow stays as it was


def moved(image: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """0 where the displacement leaves the image."""
    return ndimage.map_coordinates(image, np.indices(image.shape, np.float32) + displacement, order=1)


def flow(reference: np.ndarray, template: np.ndarray, start: np.ndarray, depth: int = 0) -> np.ndarray:
    """The displacement, in cells, that takes the reference's structure to the template's."""
    u = start.astype(np.float32)
    if min(reference.shape) >= 2 * _COARSEST:
        half = (slice(None, None, 2),) * reference.ndim
        first, second = (
            ndimage.gaussian_filter(image, 1.0, truncate=2.5)[half] for image in (reference, template)
        )
        coarse = u[:, *half] / 2
        u += 2 * _doubled(flow(first, second, coarse, depth + 1) - coarse, reference.shape)
    slopes = np.array(np.gradient(reference))
    tensor = _windowed(slopes[:, None] * slopes, reference.ndim)
    tensor += np.eye(len(u), dtype=np.float32).reshape(*tensor.shape[:2], *[1] * len(u)) * (
        _DAMPING * np.square(slopes).mean() + 1e-20
    )
    inverse = _inverse(tensor)
    for _ in range(_ITERATIONS[depth > 0]):
        other = moved(template, u)
        force = _windowed(slopes * (reference - other) * (other != 0), reference.ndim)
        u += np.einsum("ab...,b...->a...", inverse, force).clip(-1, 1)
    return u


def _windowed(fields: np.ndarray, ndim: int) -> np.ndarray:
    axes = range(fields.ndim - ndim, fields.ndim)
    return ndimage.uniform_filter(ndimage.uniform_filter(fields, _WINDOW, axes=axes), _WINDOW, axes=axes)


def _inverse(m: np.ndarray) -> np.ndarray:
    """Of a field of symmetric matrices, of shape (d, d, ...)."""
    if len(m) == 2:
        adjugate = np.array([[m[1, 1], -m[0, 1]], [-m[0, 1], m[0, 0]]], np.float64)
    else:
        adjugate = np.array([np.cross(m[k - 2], m[k - 1].astype(np.float64), axis=0) for k in range(3)])
    return (adjugate / (m[0] * adjugate[0]).sum(axis=0)).astype(np.float32)


def _doubled(fields: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, size in enumerate(shape, 1):
        lower, upper = np.arange(size) // 2, np.minimum((np.arange(size) + 1) // 2, fields.shape[axis] - 1)
        fields = (fields.take(lower, axis) + fields.take(upper, axis)) / 2
    return fields
