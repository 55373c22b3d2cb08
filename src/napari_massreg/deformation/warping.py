"""Pull an image back through a map, as a density, an intensity or labels."""

import math
from typing import Any

import numpy as np

from ..core.compiled import parallel_for
from ..errors import InputError
from .checks import finite_floats
from .field import Field, centres_of, mapped_grid, nodes_of, transformed
from .polygons import integrate_polygons
from .polyhedra import integrate_polyhedra

_BLOCK_NANOSECONDS = 1e6
_LOST_BY_ROUNDING = 1e-12
_EDGE_SLACK = 1e-9  # a centre that lands on the image's edge is in view, however it was rounded

# Pixels in the bounding boxes of all cells. An orderly map needs a few for each cell and pixel.
_WORK_ALWAYS_ALLOWED = 5e8
_WORK_PER_PIXEL = 200
_CELLS_SAMPLED = 1000


def pull_density(field: Field, affine: np.ndarray | None, array: np.ndarray, *, folded: bool) -> np.ndarray:
    """The integral of ``array`` over each deformed cell.

    A ``folded`` map covers some pixels several times; the cells that overlap there share the pixel's mass.
    """
    ndim = len(field.shape)
    image = _channels(finite_floats(array, "array"), ndim)
    _refuse_endless_work(field, affine, image.shape[1:])
    integrate = integrate_polygons if ndim == 2 else integrate_polyhedra
    blocks = field.blocks()

    def integrate_blocks(first: int, last: int, source: np.ndarray, out: np.ndarray, cover: bool) -> None:
        for block in blocks[first:last]:
            nodes = mapped_grid(field, affine, nodes_of(block))
            nodes += 0.5
            part = np.zeros(out[:, *block].shape)
            integrate(nodes, source, part, cover)
            out[:, *block] = part

    if folded:
        layers = np.zeros((1, *image.shape[1:]))
        integrate_blocks(0, len(blocks), layers, np.empty((0, *field.shape)), True)  # threads would collide
        image = image / np.maximum(layers, 1, out=layers)
    out = np.empty((len(image), *field.shape))
    parallel_for(integrate_blocks, 0, len(blocks), _BLOCK_NANOSECONDS, image, out, False)
    return out.reshape(*array.shape[:-ndim], *field.shape)


def _refuse_endless_work(field: Field, affine: np.ndarray | None, source: tuple[int, ...]) -> None:
    """Compiled code cannot be interrupted, and a field of noise makes every cell span the whole image."""
    cells, pixels, ndim = math.prod(field.shape), math.prod(source), len(source)
    longest = np.array([1 + 2 * max(u.max(), -u.min()) for u in field.components])
    if affine is not None:
        longest = np.abs(affine[:-1, :-1]) @ longest
    if cells * np.minimum(longest, source).prod() <= _WORK_ALWAYS_ALLOWED:
        return
    rng = np.random.default_rng(0)
    centres = 2 * rng.integers(field.shape, size=(_CELLS_SAMPLED, 1, ndim)) + 1
    nodes = (
        (centres + np.concatenate([np.eye(ndim, dtype=int), -np.eye(ndim, dtype=int)])).reshape(-1, ndim).T
    )
    positions = transformed(affine, field.at_nodes(nodes) + (nodes - 1) / 2).T.reshape(
        _CELLS_SAMPLED, -1, ndim
    )
    box = np.ptp(positions.clip(-0.5, np.array(source) - 0.5), axis=1).prod(axis=1).mean()
    if box * cells > _WORK_ALWAYS_ALLOWED + _WORK_PER_PIXEL * (cells + pixels):
        raise InputError(
            f"The deformation is too tangled to warp a density: an average cell spans {box:.0f} pixels. "
            "Check that the displacement is in pixels, with its components first, or use kind='intensity'."
        )


def pull_intensity(field: Field, affine: np.ndarray | None, array: np.ndarray) -> np.ndarray:
    """`interpolate_linearly`, within the range of ``array`` even beyond the image."""
    return within_range(interpolate_linearly(field, affine, array), array, len(field.shape))


def interpolate_linearly(field: Field, affine: np.ndarray | None, array: np.ndarray) -> np.ndarray:
    """``array`` at φ of the pixel centres, and 0 beyond the image."""
    from scipy.ndimage import map_coordinates

    ndim = len(field.shape)
    image = _channels(finite_floats(array, "array"), ndim)
    out = np.empty((len(image), *field.shape))
    blocks = field.blocks()

    def sample_blocks(first: int, last: int) -> None:
        for block in blocks[first:last]:
            positions = mapped_grid(field, affine, centres_of(block))
            in_view = _move_into_view(positions, image.shape[1:])
            for channel, result in zip(image, out, strict=True):
                result[block] = in_view * map_coordinates(channel, positions, order=1, mode="nearest")

    parallel_for(sample_blocks, 0, len(blocks), _BLOCK_NANOSECONDS)
    return out.reshape(*array.shape[:-ndim], *field.shape)


def within_range(values: np.ndarray, array: np.ndarray, ndim: int) -> np.ndarray:
    """Clip each channel of ``values``, in place, to the range of that channel of ``array``."""
    axes = tuple(range(-ndim, 0))
    low, high = (bound(axis=axes, keepdims=True).astype(np.float64) for bound in (array.min, array.max))
    return values.clip(low, high, out=values)


def pull_labels(field: Field, affine: np.ndarray | None, array: np.ndarray, *, extend: bool) -> np.ndarray:
    """The value at φ of each pixel centre. Beyond the image: 0, or ``extend`` its edge."""
    ndim = len(field.shape)
    out = np.zeros((*array.shape[:-ndim], *field.shape), dtype=array.dtype)
    for block in field.blocks():
        positions = mapped_grid(field, affine, centres_of(block))
        in_view = _move_into_view(positions, array.shape[-ndim:])
        pixels: tuple[Any, ...] = (..., *(positions + 0.5).astype(np.intp))
        target: tuple[Any, ...] = (..., *block)
        np.copyto(out[target], array[pixels], where=in_view | extend)
    return out


def lost_fraction(before: np.ndarray, after: np.ndarray) -> float:
    """The share of a non-negative image's total that its warp lacks."""
    total = before.sum()
    lost = 1 - after.sum() / total if total else 0.0
    return float(min(lost, 1.0)) if lost > _LOST_BY_ROUNDING else 0.0


def _channels(array: np.ndarray, ndim: int) -> np.ndarray:
    return array.reshape(-1, *array.shape[-ndim:])


def _move_into_view(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Clamp ``positions`` to the outermost pixel centres, and return which of them lay on the image."""
    in_view = np.ones(positions.shape[1:], dtype=bool)
    for position, size in zip(positions, shape, strict=True):
        in_view &= np.abs(position - (size - 1) / 2) <= size / 2 + _EDGE_SLACK
        position.clip(0, size - 1, out=position)
    return in_view
