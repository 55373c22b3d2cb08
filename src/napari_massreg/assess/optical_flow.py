"""A quick optical flow, which knows nothing of mass or of a border, and so can check the solvers.

It follows Lucas and Kanade (1981), "An iterative image registration technique with an application to stereo
vision". Unlike scikit-image's `optical_flow_ilk`, it takes a start, and inverts its matrices once a level.
"""

import numpy as np
from scipy import ndimage

_WINDOW = 9  # cells; the box is applied twice
_COARSEST = 16
_ITERATIONS = (2, 3)  # on the finest level, and on the others
_DAMPING = 0.05  # of the mean squared gradient; where there is less, the flow stays as it was


def pulled_back(image: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The image at x + u(x), for a (d, *shape) displacement u. It is 0 beyond the image."""
    return ndimage.map_coordinates(image, np.indices(image.shape, np.float32) + displacement, order=1)


def lucas_kanade(
    reference: np.ndarray, template: np.ndarray, start: np.ndarray, depth: int = 0
) -> np.ndarray:
    """The displacement u with template(x + u) ≈ reference(x), from coarse to fine.

    The images have one shape, and are 0 where they see nothing. ``start`` and the result are (d, *shape), in
    cells. Each step solves (⟨∇R ∇Rᵀ⟩ + εI) δu = ⟨∇R (R − T(x + u))⟩, where ⟨·⟩ is the mean over a window.
    """
    u = start.astype(np.float32)
    if min(reference.shape) >= 2 * _COARSEST:
        half = (slice(None, None, 2),) * reference.ndim
        first, second = (
            ndimage.gaussian_filter(image, 1.0, truncate=2.5)[half] for image in (reference, template)
        )
        coarse = u[:, *half] / 2
        u += 2 * _upsampled(lucas_kanade(first, second, coarse, depth + 1) - coarse, reference.shape)
    gradient = np.array(np.gradient(reference))
    tensor = _window_mean(gradient[:, None] * gradient, reference.ndim)
    tensor += np.eye(len(u), dtype=np.float32).reshape(*tensor.shape[:2], *[1] * len(u)) * (
        _DAMPING * np.square(gradient).mean() + 1e-20
    )
    inverse = _inverse(tensor)
    for _ in range(_ITERATIONS[depth > 0]):
        moved = pulled_back(template, u)
        force = _window_mean(gradient * (reference - moved) * (moved != 0), reference.ndim)
        u += np.einsum("ab...,b...->a...", inverse, force).clip(-1, 1)
    return u


def _window_mean(fields: np.ndarray, ndim: int) -> np.ndarray:
    """The mean over a triangular window, along the last ``ndim`` axes."""
    axes = range(fields.ndim - ndim, fields.ndim)
    return ndimage.uniform_filter(ndimage.uniform_filter(fields, _WINDOW, axes=axes), _WINDOW, axes=axes)


def _inverse(m: np.ndarray) -> np.ndarray:
    """The inverse of each symmetric matrix in a field of shape (d, d, ...)."""
    if len(m) == 2:
        adjugate = np.array([[m[1, 1], -m[0, 1]], [-m[0, 1], m[0, 0]]], np.float64)
    else:
        adjugate = np.array([np.cross(m[k - 2], m[k - 1].astype(np.float64), axis=0) for k in range(3)])
    return (adjugate / (m[0] * adjugate[0]).sum(axis=0)).astype(np.float32)


def _upsampled(fields: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate (d, ...) fields, given at every second cell of a grid of ``shape``, to all its cells."""
    for axis, size in enumerate(shape, 1):
        lower, upper = np.arange(size) // 2, np.minimum((np.arange(size) + 1) // 2, fields.shape[axis] - 1)
        fields = (fields.take(lower, axis) + fields.take(upper, axis)) / 2
    return fields
