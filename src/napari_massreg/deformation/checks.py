"""Turn what callers pass into clean arrays, or refuse it."""

from numbers import Integral
from typing import Any

import numpy as np

from ..core.checks import real_array
from ..errors import InputError

KINDS = ("density", "intensity", "labels")
FARTHEST = 1e12  # in pixels; beyond it, float64 no longer resolves a thousandth of one


def finite_floats(value: Any, name: str) -> np.ndarray:
    """``value`` in the one layout that the kernels are compiled for. It may share memory with ``value``."""
    with np.errstate(over="ignore"):
        array = np.require(real_array(value, name), np.float64, ["C", "A", "W", "E"])
    if not np.isfinite(array).all():
        raise InputError(
            f"The {name} contains NaN or infinity. Replace them, for example with np.nan_to_num."
        )
    return array


def coordinates(value: Any, name: str) -> np.ndarray:
    """A copy of positions or displacements, in pixels."""
    array = finite_floats(value, name)
    if array.size and max(array.max(), -array.min()) > FARTHEST:
        raise InputError(f"The {name} has values beyond {FARTHEST:g} pixels. Give it in array index units.")
    return array.copy()


def checked_points(points: Any, ndim: int) -> np.ndarray:
    array = coordinates(points, "array of points")
    if array.shape == (0,):
        return array.reshape(0, ndim)
    if array.ndim == 0 or array.shape[-1] != ndim:
        raise InputError(
            f"The array of points has shape {array.shape}, but the deformation is {ndim}D. "
            f"Pass an array of shape (n, {ndim}), one point in each row."
        )
    return array


def checked_vectors(value: Any) -> np.ndarray:
    """A displacement of shape (d, ...) with d further axes."""
    array = coordinates(value, "displacement")
    if array.ndim not in (3, 4) or len(array) != array.ndim - 1 or array.size == 0:
        components_last = array.ndim in (3, 4) and array.shape[-1] == array.ndim - 1
        raise InputError(
            f"The displacement has shape {array.shape}; it must be (2, rows, columns) or "
            "(3, planes, rows, columns). "
            + ("Move the components first with np.moveaxis(u, -1, 0)." if components_last else "")
            + ("" if components_last else "Stack one component for each axis with np.stack.")
        )
    return array


def checked_spacing(spacing: Any, ndim: int) -> tuple[float, ...]:
    if spacing is None:
        return (1.0,) * ndim
    array = real_array(spacing, "spacing")
    if array.shape not in ((), (ndim,)) or not (np.isfinite(array) & (array > 0)).all():
        raise InputError(f"The spacing is {spacing!r}; give {ndim} positive numbers, one for each axis.")
    return tuple(float(step) for step in np.broadcast_to(array, ndim))


def checked_affine(matrix: Any, ndim: int, *, may_flip: bool) -> np.ndarray:
    array = coordinates(matrix, "affine matrix")
    last_row = np.eye(ndim + 1)[-1]
    if array.shape != (ndim + 1, ndim + 1) or np.abs(array[-1] - last_row).max() > 1e-9:
        raise InputError(
            f"The affine matrix must be homogeneous: of shape {(ndim + 1, ndim + 1)}, with the last row "
            f"{last_row.tolist()}. It is {array.tolist()}."
        )
    if np.linalg.matrix_rank(array[:-1, :-1]) < ndim:
        raise InputError("The affine matrix is singular: it flattens the image. Check for a scale of zero.")
    if not may_flip and np.linalg.det(array[:-1, :-1]) < 0:
        raise InputError("The affine matrix mirrors the image. Flip the template first.")
    return array


def checked_kind(kind: Any) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"The kind is {kind!r}; it must be one of {', '.join(map(repr, KINDS))}.")
    return kind


def checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else ()
    if len(sizes) not in (2, 3) or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
        raise InputError(f"The output's shape is {shape!r}; it must be two or three positive whole numbers.")
    return tuple(map(int, sizes))
