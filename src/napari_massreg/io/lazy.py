"""Image files as one dask array."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.lazy import lazy_array
from .image import Image

_LARGEST_CACHED_FRAME = 2**28  # bytes; a larger frame is read plane by plane


def lazy_frames(images: Sequence[Image]) -> Any:
    """An image, or the images that are the frames of a series, as a dask array of shape (t, c, z, y, x)."""
    header = images[0].header
    depth, rows, columns = header.geometry.shape
    is_small = header.channels * depth * rows * columns * header.dtype.itemsize <= _LARGEST_CACHED_FRAME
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
