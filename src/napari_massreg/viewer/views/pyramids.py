"""Large results as lists of ever smaller dask arrays, which napari shows as multiscale layers."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...deformation import Deformation, has_folds, with_known_folds
from ...io.boxes import BoxArray, as_dask, cached
from ...io.image import Box, Image
from ...io.lazy import lazy_pyramid
from ...large import limits
from ...large.multiscale import open_multiscale, write_multiscale
from ...workflows.tiles import announce, cropped, thinned

Pyramid = list[Any]

_SIDE = 512  # of the tiles of a plane that are read or computed together
_TILES_AT_TOP = 0.125  # a map's coarsest level, which 3D display shows whole, has this share of a tile


def stored_pyramid(array: Any, ndim: int, activity: str, kind: str = "mean") -> Pyramid:
    """Compute a lazy array once, into a temporary folder that goes with the levels.

    Its last ``ndim`` axes are halved, by the "mean" or the "nearest" of the pixels. Call it in a worker.
    """
    holder = tempfile.TemporaryDirectory(prefix="massreg-")
    path = Path(holder.name, "levels")
    limits.check_room(path, math.prod(array.shape) * array.dtype.itemsize / (1 - 0.5**ndim))
    for done in write_multiscale(path, array, (1.0,) * ndim, kind):
        announce(activity, done)
    return open_multiscale(path, holder)


def file_pyramid(image: Image, frame: int = 0) -> Pyramid:
    """The levels of a frame in a file, each of shape (channels, *grid)."""
    space = [slice(None) if axis in image.geometry.axes else 0 for axis in range(3)]
    levels = [level.view((frame, slice(None), *space)) for level in lazy_pyramid([image])[0]]
    np.asarray(levels[-1][:, len(levels[-1].view(0)) // 2])  # which unpacks a compressed file, in a worker
    return [as_dask(level, _sides(level.ndim)) for level in levels]


def map_pyramid(deformation: Deformation, values: Callable[[Deformation], np.ndarray]) -> Pyramid:
    """The levels of an image that ``values`` makes of any part of a deformation, at any pixel size.

    Only the last level, a NumPy array, is computed now.
    """
    ndim, levels, part, steps = len(deformation.shape), [], deformation, np.ones(len(deformation.shape), int)
    while math.prod(shape := part.shape) > _TILES_AT_TOP * limits.LIMITS.tile[ndim]:
        array = BoxArray(shape, np.dtype(np.float32), partial(_in_box, part, has_folds(part), values))
        levels.append(as_dask(cached(array, _sides(ndim)), _sides(ndim)))
        steps = steps * np.where(np.greater(shape, max(shape) // 4), 2, 1)
        part = thinned(deformation, tuple(steps.tolist()))
    return [*levels, values(part).astype(np.float32)]


def _in_box(
    deformation: Deformation, may_fold: bool, values: Callable[[Deformation], np.ndarray], box: Box
) -> np.ndarray:
    """With a pixel around the box, for maps that take differences."""
    sides = zip(box, deformation.shape, strict=True)
    wide = tuple(slice(max(cells.start - 1, 0), min(cells.stop + 1, size)) for cells, size in sides)
    part = cropped(deformation, wide)
    found = values(part if may_fold else with_known_folds(part, False))
    return found[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wide, strict=True))]


def _sides(ndim: int) -> tuple[int, ...]:
    return (*[1] * (ndim - 2), _SIDE, _SIDE)
