"""Read part of a TIFF page from the tiles or strips that hold it."""

import math
from contextlib import nullcontext
from itertools import product
from typing import Any

import numpy as np

from ..image import Index

_JPEG = (6, 7, 33007, 34892)  # compressions whose segments share the page's tables


def can_read_part(page: Any) -> bool:
    """Call it first, in one thread at a time: it makes the page's decoder, which may look into the file."""
    keyframe = page.keyframe
    handle = keyframe.parent.filehandle
    with handle if handle.closed else nullcontext():
        handle.open()
        _ = keyframe.decode
    shape = tuple(keyframe.shaped[axis] for axis in _kept_axes(keyframe))
    return bool(shape == keyframe.shape and len(page.dataoffsets) == math.prod(_layout(keyframe)[1]))


def read_part(page: Any, index: Index) -> np.ndarray:
    """``page.asarray()[index]``, with memory for the result and for one segment."""
    keyframe, path = page.keyframe, page.parent.filehandle.path
    if keyframe.is_final:
        dtype = keyframe.dtype.newbyteorder(page.parent.byteorder)
        return np.array(np.memmap(path, dtype, "r", page.dataoffsets[0], keyframe.shape)[index])
    chosen = dict(zip(_kept_axes(keyframe), index, strict=True))
    wanted = [np.arange(size)[chosen.get(axis, 0)] for axis, size in enumerate(keyframe.shaped)]
    values = np.full([each.size for each in wanted], keyframe.nodata, keyframe.dtype)
    steps, counts = _layout(keyframe)
    tables = {"jpegtables": page.jpegtables, "jpegheader": keyframe.jpegheader}
    tables = tables if keyframe.compression in _JPEG else {}
    with open(path, "rb") as file:
        for parts in product(*map(_by_segment, wanted, steps)):
            place, inner, outer = zip(*parts, strict=True)
            number = int(np.ravel_multi_index(place, counts))
            if page.dataoffsets[number] and page.databytecounts[number]:
                file.seek(page.dataoffsets[number])
                segment = keyframe.decode(file.read(page.databytecounts[number]), number, **tables)[0]
                values[outer] = segment[None][inner]
    return values.reshape([each.size for each in wanted if each.ndim])


def _kept_axes(keyframe: Any) -> list[int]:
    """Of tifffile's (separate samples, depth, rows, columns, joint samples), those in the page's shape."""
    return [axis for axis, size in enumerate(keyframe.shaped) if size > 1 or axis in (2, 3)]


def _layout(keyframe: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A segment's shape, and the number of segments, along those five axes."""
    shaped = keyframe.shaped
    steps: tuple[int, ...]
    if keyframe.is_tiled:
        steps = (1, keyframe.tiledepth, keyframe.tilelength, keyframe.tilewidth, shaped[4])
    else:
        steps = (1, 1, keyframe.rowsperstrip or shaped[2], *shaped[3:])
    return steps, tuple(-(-size // step) for size, step in zip(shaped, steps, strict=True))


def _by_segment(wanted: np.ndarray, step: int) -> list[tuple[int, slice, slice]]:
    """For evenly spaced indices along an axis: each segment, their slice of it, and that of the result."""
    wanted = np.atleast_1d(wanted)
    stride = int(wanted[1] - wanted[0]) if len(wanted) > 1 else 1
    numbers, firsts, counts = np.unique(wanted // step, return_index=True, return_counts=True)
    parts = []
    for number, first, count in zip(numbers.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        start = int(wanted[first]) - number * step
        stop = start + count * stride
        parts.append((number, slice(start, stop if stop >= 0 else None, stride), slice(first, first + count)))
    return parts
