"""Go through a large image tile by tile, and tell a front end how far that has come."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from ..deformation import Deformation, has_folds, with_known_folds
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


def sampling_steps(shape: Sequence[int], most: float) -> tuple[int, ...]:
    """Steps along each axis that leave at most ``most`` pixels. Long axes are thinned first."""
    steps = np.ones(len(shape), int)
    while math.prod(sizes := -(-np.array(shape) // steps)) > most:
        steps[sizes.argmax()] += max(steps[sizes.argmax()] // 8, 1)
    return tuple(steps.tolist())
