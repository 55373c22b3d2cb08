"""Image files as one dask array, or as a pyramid of lazy arrays."""

import math
import threading
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

from ..core.lazy import lazy_array
from .boxes import BoxArray, cached, shape_of
from .formats import pyramid_of
from .image import Box, Header, Image, read_part

_LARGEST_CACHED_FRAME = 2**28  # bytes; a larger frame is read plane by plane
_LARGEST_PLANE = 4096**2  # pixels that a viewer is given at once
_COARSEST = (1024**2, 256**3)  # the most pixels of a pyramid's last level: of a plane, and of a volume
_LONGEST_COARSEST = 2048
_SAMPLED_SIDE, _BAND_ROWS = 512, 1024


def lazy_frames(images: Sequence[Image]) -> Any:
    """An image, or the images that are the frames of a series, as a dask array of shape (t, c, z, y, x)."""
    header = images[0].header
    depth, rows, columns = header.geometry.shape
    is_small = _frame_bytes(header) <= _LARGEST_CACHED_FRAME
    planes = (depth,) if is_small else (1,) * depth
    chunks = ((1,) * (len(images) * header.frames), (header.channels,), planes, (rows,), (columns,))
    return lazy_array(_BlockReader(images, is_small), chunks, header.dtype)


class _BlockReader:
    """Reads a frame or a plane at a time. It can be pickled, for users who compute on a cluster."""

    def __init__(self, images: Sequence[Image], whole_frames: bool) -> None:
        self._images, self._whole_frames, self._lock = images, whole_frames, threading.Lock()
        self._part = lru_cache(maxsize=2)(self._read)  # a compressed file gives a frame as fast as a plane

    def __reduce__(self) -> tuple[Any, ...]:
        return _BlockReader, (self._images, self._whole_frames)

    def __call__(self, block_id: tuple[int, ...]) -> np.ndarray:
        with self._lock:
            return self._part(block_id[0], None if self._whole_frames else block_id[2])[None]

    def _read(self, frame: int, plane: int | None) -> np.ndarray:
        header = self._images[0].header
        values = self._images[frame // header.frames].read(frame % header.frames, plane)
        return values.astype(header.dtype, copy=False).reshape(
            header.channels, -1, *header.geometry.shape[1:]
        )


def is_shown_whole(image: Image) -> bool:
    """Whether `lazy_frames` serves a viewer: the image is small, and its file holds no pyramid."""
    header = image.header
    is_small = _frame_bytes(header) <= _LARGEST_CACHED_FRAME or header.is_z_guessed  # which may be a movie
    return is_small and not has_large_planes(image)


def has_large_planes(image: Image) -> bool:
    """Whether a viewer should read less than a plane at a time."""
    return image.header.levels > 1 or math.prod(image.geometry.shape[1:]) > _LARGEST_PLANE


def _frame_bytes(header: Header) -> int:
    return header.channels * math.prod(header.geometry.shape) * header.dtype.itemsize


def lazy_pyramid(images: Sequence[Image]) -> tuple[list[BoxArray], int]:
    """`lazy_frames` as ever smaller levels, and the number of those that the files hold.

    Levels that the files lack take every second, fourth, … pixel of their last, and serve only to look at.
    """
    pyramids = list(map(pyramid_of, images))
    if len({tuple(level.shape for level in each) for each in pyramids}) > 1:
        pyramids = [each[:1] for each in pyramids]
    stored = list(zip(*pyramids, strict=True))
    levels, steps = [_sampled(each, (1, 1, 1)) for each in stored], np.ones(3, int)
    may_thin = np.array([not images[0].header.is_z_guessed, True, True])  # a movie keeps all its frames
    while True:
        shape = np.where(may_thin, levels[-1].shape[2:], 1).tolist()
        if math.prod(shape) <= _COARSEST[shape[0] > 1] and max(shape) <= _LONGEST_COARSEST:
            break
        steps = steps * np.where(np.greater(shape, max(max(shape) // 4, 1)), 2, 1)
        level = _sampled(stored[-1], tuple(steps.tolist()))
        levels.append(cached(level, (1, level.shape[1], 1, _SAMPLED_SIDE, _SAMPLED_SIDE)))
    return levels, len(stored)


def _sampled(images: Sequence[Image], steps: tuple[int, ...]) -> BoxArray:
    header = images[0].header
    sizes = (-(-size // step) for size, step in zip(header.geometry.shape, steps, strict=True))
    shape = len(images) * header.frames, header.channels, *sizes
    return BoxArray(shape, header.dtype, partial(_read_sampled, images, steps))


def _read_sampled(images: Sequence[Image], steps: tuple[int, ...], box: Box) -> np.ndarray:
    """In bands, since a memory map also brings in the rows between those that are taken."""
    (times, channels, planes, rows, columns), frames = box, images[0].header.frames
    values, band = np.empty(shape_of(box), images[0].header.dtype), max(_BAND_ROWS // steps[1], 1)
    for time, top in product(range(times.start, times.stop), range(rows.start, rows.stop, band)):
        cuts = zip("zyx", (planes, slice(top, min(top + band, rows.stop)), columns), steps, strict=True)
        chosen: dict[str, int | slice] = {"t": time % frames, "c": channels}
        chosen |= {axis: slice(cut.start * step, cut.stop * step, step) for axis, cut, step in cuts}
        part = read_part(images[time // frames], chosen)[0]
        values[time - times.start, :, :, top - rows.start : top - rows.start + band] = part
    return values
