"""Bring an image onto another grid that an affine map relates to its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import real_array
from ..errors import InputError
from .checks import checked_affine, checked_kind, checked_shape, finite_floats
from .field import Field
from .warping import lost_fraction, pull_density, pull_intensity, pull_labels, within_range

_AVERAGING_STEP = 1.5  # from this many pixels to an output pixel, interpolation would skip some of them


def resample(array: Any, matrix: Any, shape: Sequence[int], kind: str = "density") -> np.ndarray:
    """``array`` on a grid of ``shape``; ``matrix`` takes that grid's indices to those of ``array``.

    The kinds, the dtypes and leading channel axes are as in `Deformation.warp`, except that an intensity is
    averaged over each output pixel when the grid is much coarser, and labels are always 0 beyond ``array``.
    """
    kind, array, shape = checked_kind(kind), real_array(array, "array"), checked_shape(shape)
    ndim = len(shape)
    matrix = checked_affine(matrix, ndim, may_flip=True)
    if array.ndim < ndim or 0 in array.shape[-ndim:]:
        raise InputError(
            f"The array has shape {array.shape}; pass an image with at least {ndim} axes of pixels."
        )
    if array.shape[-ndim:] == shape and np.array_equal(matrix, np.eye(ndim + 1)):
        return array.copy() if kind == "labels" else finite_floats(array, "array").copy()
    if kind == "labels":
        return pull_labels(_still(shape), matrix, array, extend=False)
    if kind == "density":
        return _integrated(array, matrix, shape)
    if np.linalg.norm(matrix[:-1, :-1], axis=0).max() < _AVERAGING_STEP:
        return pull_intensity(_still(shape), matrix, array)
    covered = _integrated(np.ones(array.shape[-ndim:]), matrix, shape)
    return within_range(_integrated(array, matrix, shape) / np.where(covered > 0, covered, 1), array, ndim)


def fraction_outside(array: Any, matrix: Any, shape: Sequence[int]) -> float:
    """The fraction of the array's absolute mass that `resample` leaves out."""
    mass = np.abs(finite_floats(array, "array"))
    return lost_fraction(mass, resample(mass, matrix, shape))


def _still(shape: tuple[int, ...]) -> Field:
    return Field("centres", shape, (np.broadcast_to(0.0, shape),) * len(shape))


def _integrated(array: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    ndim = len(shape)
    if np.count_nonzero(matrix[:-1, :-1]) > ndim:
        return pull_density(_still(shape), matrix, array, folded=False)
    # Parallel grids overlap axis by axis, which is far cheaper.
    sources = np.abs(matrix[:-1, :-1]).argmax(axis=0)
    values = np.moveaxis(finite_floats(array, "array"), sources - ndim, range(-ndim, 0))
    for axis in np.argsort(np.divide(shape, values.shape[-ndim:])):  # shrink before growing
        walls = matrix[sources[axis], axis] * (np.arange(shape[axis] + 1) - 0.5) + matrix[sources[axis], -1]
        values = _rebinned(values, axis - ndim, walls + 0.5)
    return np.ascontiguousarray(values)


def _rebinned(values: np.ndarray, axis: int, walls: np.ndarray) -> np.ndarray:
    """The integrals between consecutive ``walls`` along one axis, on which pixel i covers [i, i + 1]."""
    from scipy.sparse import csr_array

    size, bins = values.shape[axis], len(walls) - 1
    if walls[0] > walls[-1]:
        return np.flip(_rebinned(values, axis, walls[::-1]), axis)
    # Walls that coincide but for rounding would leak slivers into the neighbouring pixels.
    coincide = np.abs(walls - walls.round()) <= 4 * np.spacing(np.abs(walls).max())
    walls = np.where(coincide, walls.round(), walls).clip(0, size)
    cuts = np.union1d(walls, np.arange(np.ceil(walls[0]), walls[-1]))
    owners = np.searchsorted(walls, cuts[:-1], side="right") - 1
    overlaps = csr_array((np.diff(cuts), (owners, cuts[:-1].astype(np.intp))), shape=(bins, size))
    rows = np.moveaxis(values, axis, 0)
    return np.moveaxis((overlaps @ rows.reshape(size, -1)).reshape(bins, *rows.shape[1:]), 0, axis)
