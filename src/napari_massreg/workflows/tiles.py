"""Go through a large image tile by tile, and tell a front end how far that has come."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..deformation import Deformation, has_folds, with_known_folds
from ..deformation.field import Stencil, along
from ..io.alignment import zoom_matrix
from ..io.boxes import boxes
from ..io.image import Box
from ..large import limits
from ..large.multiscale import tile_of

T = TypeVar("T")
Watcher = Callable[[str, float], None]  # gets what is being done, and the share that is done

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def is_large(shape: Sequence[int], channels: int = 1) -> bool:
    """Whether images of this grid go tile by tile, and are never held whole."""
    return len(shape) in (2, 3) and limits.is_solved_by_blocks(tuple(shape), channels)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Call ``watcher`` before each tile that this thread takes on. It may raise, to cancel."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def announce(activity: str, done: float) -> None:
    if (watcher := _watcher.get()) is not None:
        watcher(activity, done)


def announced(items: Sequence[T], activity: str) -> Iterator[T]:
    for done, item in enumerate(items):
        announce(activity, done / len(items))
        yield item


def tiles(shape: Sequence[int], activity: str, channels: int = 1) -> Iterator[Box]:
    """Boxes that hold each pixel of a grid once. A grid that is not large is one box."""
    if not is_large(shape, channels):
        return boxes(shape, shape)
    return announced(list(boxes(shape, tile_of(tuple(shape), channels))), activity)


def middle_tile(shape: tuple[int, ...], channels: int = 1) -> Box:
    """A tile in the middle of a grid; or all of one that is not large."""
    sides = tile_of(shape, channels) if is_large(shape) else shape
    return tuple(slice((n - side) // 2, (n + side) // 2) for n, side in zip(shape, sides, strict=True))


def parts_of(deformation: Deformation, activity: str) -> Iterator[tuple[Box, Deformation]]:
    """Each of a deformation's `tiles`, with its `cropped` map. One that is not large comes as it is."""
    for box in tiles(deformation.shape, activity):
        if not is_large(deformation.shape):
            yield box, deformation
        else:
            part = cropped(deformation, box)
            yield box, part if has_folds(deformation) else with_known_folds(part, False)


def cropped(deformation: Deformation, box: Box) -> Deformation:
    """The map of a box of the reference, with the indices of both images counted from the box's corner."""
    affine, shift = deformation._affine, shift_to(box)
    affine = None if affine is None else np.linalg.inv(shift) @ affine @ shift
    return Deformation(deformation._field.cropped(box), deformation.spacing, affine)


def shift_to(box: Box) -> np.ndarray:
    """The matrix from the indices within a box to those of its grid."""
    matrix = np.eye(len(box) + 1)
    matrix[:-1, -1] = [cells.start for cells in box]
    return matrix


def thinned(deformation: Deformation, steps: tuple[int, ...]) -> Deformation:
    """The map of pixels that are ``steps`` times as large, to look at. It shares this one's memory.

    Its nodes are some of this one's, so a cell's volume is the mean of those within it. It shows no folds.
    """
    field, sizes = deformation._field, deformation.shape
    shape = tuple(-(-size // step) for size, step in zip(sizes, steps, strict=True))
    nodes = [
        np.minimum(step * np.arange(2 * n + 1), 2 * size)
        for step, n, size in zip(steps, shape, sizes, strict=True)
    ]
    part = field.cropped(field.whole)
    stencils = [
        [
            Stencil(
                each.samples[:, nodes[axis]], each.weights[:, nodes[axis]] / (steps[axis] if axis == k else 1)
            )
            for axis, each in enumerate(own)
        ]
        for k, own in enumerate(part.stencils)
    ]
    zoom, affine = zoom_matrix(steps), deformation._affine
    coarse = Deformation(
        replace(part, shape=shape, given=stencils),  # type: ignore[call-arg]
        tuple(np.multiply(deformation.spacing, steps).tolist()),
        None if affine is None else np.linalg.inv(zoom) @ affine @ zoom,
    )
    return with_known_folds(coarse, False)


def overview_map(deformation: Deformation) -> Deformation:
    """The map, `thinned` until it is quick to measure."""
    return thinned(deformation, sampling_steps(deformation.shape, limits.LIMITS.tile[len(deformation.shape)]))


def binned(image: Any, steps: tuple[int, ...]) -> np.ndarray:
    """The mean of each bin of ``steps`` pixels of a lazy image. It is NaN if one of them is."""
    means = np.empty([-(-size // step) for size, step in zip(image.shape, steps, strict=True)])
    sides = [max(side // step, 1) for side, step in zip(tile_of(image.shape, 1), steps, strict=True)]
    for box in announced(list(boxes(means.shape, sides)), "Making an overview"):
        values = np.asarray(
            image[tuple(slice(a.start * n, a.stop * n) for a, n in zip(box, steps, strict=True))], float
        )
        for axis, step in enumerate(steps):
            starts = np.arange(0, values.shape[axis], step)
            counts = np.diff(starts, append=values.shape[axis])
            values = np.add.reduceat(values, starts, axis) / along(counts, axis, values.ndim)
        means[box] = values
    return means


def sampling_steps(shape: Sequence[int], most: float) -> tuple[int, ...]:
    """Steps along each axis that leave at most ``most`` pixels. Long axes are thinned first."""
    steps = np.ones(len(shape), int)
    while math.prod(sizes := -(-np.array(shape) // steps)) > most:
        steps[sizes.argmax()] += max(steps[sizes.argmax()] // 8, 1)
    return tuple(steps.tolist())
