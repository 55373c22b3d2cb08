"""Write lazy images: in any format through a temporary file, or as multiscale OME-Zarr."""

import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..core.window import Window
from ..io import ome_zarr
from ..io.boxes import BoxArray, view_of
from ..io.formats import format_of, losses, suffix_of
from ..io.image import Header
from ..io.unpacking import ScratchArray
from ..large.folder import Outcome
from ..large.multiscale import Multiscale, open_multiscale, tile_of
from ..large.tasks import Job, Tasks, tasks_on
from .outputs import ImageOutput
from .tiles import announce

MULTISCALE = ".ome.zarr"
MOST_VALUES_IN_OWN_FORMAT = 2**28  # in a frame; other programs could not open more in one piece
_MOST_TILES_AT_ONCE = 4

LazyFrames = Callable[[int], BoxArray]  # a frame as (channels, *grid)


def is_past_memory(header: Header) -> bool:
    """Whether an output is multiscale OME-Zarr, whatever the input's format."""
    return header.channels * math.prod(header.geometry.shape) > MOST_VALUES_IN_OWN_FORMAT


def disk_needed(outputs: Sequence[ImageOutput]) -> float:
    """The most bytes that writing them takes, with the temporary file of one frame."""
    sizes = [math.prod(each.header.shape) * each.header.dtype.itemsize for each in outputs]
    frames = [
        math.prod(each.header.shape) / each.header.frames for each in outputs if not _is_multiscale(each)
    ]
    pyramids = [size / 3 for size, each in zip(sizes, outputs, strict=True) if _is_multiscale(each)]
    return sum(sizes) + sum(pyramids) + 8 * max(frames, default=0)


def write_lazily(
    outputs: Sequence[ImageOutput],
    folder: Path,
    frames: LazyFrames,
    *,
    cluster: Any = None,
    stored: Path | None = None,
    is_labels: bool = False,
) -> list[str]:
    """Write one image as each of ``outputs``, and return warnings. Each tile is computed once.

    ``stored`` is a multiscale OME-Zarr that holds the image already.
    """
    with tasks_on(cluster, 1) as tasks:
        if len(outputs) == 1 and _is_multiscale(outputs[0]):
            return _write_multiscale(outputs[0], folder, frames, tasks, stored, is_labels)
        activity = f"{'Copying' if stored else 'Computing'} {outputs[0].name}"
        held = lru_cache(maxsize=1)(lambda frame: _held(frames(frame), folder, tasks, activity))
        return [warning for output in outputs for warning in output.write(folder, held)]


def _is_multiscale(output: ImageOutput) -> bool:
    is_zarr = format_of(suffix_of(Path(output.name)) or "").module is ome_zarr
    return is_zarr and output.header.geometry.axes[-2:] == [1, 2]


def _outcomes(
    tasks: Tasks, job: Job, windows: Sequence[Window], activity: str
) -> Iterator[tuple[Window, Outcome]]:
    done = 0
    for ended in tasks.map(job, enumerate(windows)):
        announce(activity, (done := done + (ended is not None)) / len(windows))
        if ended is not None:
            yield windows[ended[0]], ended[1]


def _held(array: BoxArray, folder: Path, tasks: Tasks, activity: str) -> BoxArray:
    """The array in a temporary file, from which planes are read as fast as tiles."""
    (channels, *shape), store = array.shape, ScratchArray(array.shape, array.dtype, folder)
    tile = tile_of(tuple(shape), channels)
    rows = (*(max(side // 2, 1) for side in tile[:-1]), shape[-1])  # a stored image's chunks are half a tile
    # The file takes one write for each run of adjacent values, so whole rows are many times faster.
    windows = Window.tiles(shape, rows if math.prod(rows) <= _MOST_TILES_AT_ONCE * math.prod(tile) else tile)
    for window, outcome in _outcomes(tasks, _Tile([array]), windows, activity):
        store.put((0, *window.start), outcome["values"][0])
    return view_of(store)


@dataclass(frozen=True)
class _Tile:
    """The job that computes a tile of all frames, and gives it or writes it."""

    frames: Sequence[BoxArray]
    image: Multiscale | None = None

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        values = np.stack([frame[:, *window.slices] for frame in self.frames])
        if self.image is None:
            return {"values": values}
        self.image.level(0).write(window, values.reshape(*self.image.leading, *window.shape))
        return {}


@dataclass(frozen=True)
class _Halve:
    """The job that fills a tile of a coarser level."""

    image: Multiscale
    number: int
    kind: str

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        self.image.halve(self.number, window, self.kind)
        return {}


def _write_multiscale(
    output: ImageOutput, folder: Path, frames: LazyFrames, tasks: Tasks, stored: Path | None, is_labels: bool
) -> list[str]:
    path, header, shape = folder / output.name, output.header, output.header.geometry.grid
    outer = "".join(axis for axis in "tc" if header.sizes[axis] > 1)
    header = replace(header, axes=outer + "zyx"[-len(shape) :])
    if stored is not None and not outer and (levels := open_multiscale(stored))[0].shape == shape:
        shutil.copytree(stored, path, copy_function=_link_or_copy)
        shapes = [level.shape for level in levels]
    else:
        leading = tuple(header.sizes[axis] for axis in outer)
        image = Multiscale.made(path, leading, shape, header.dtype, tile_of(shape, math.prod(leading)))
        shapes, kind = list(image.shapes), "nearest" if is_labels else "mean"
        for number in range(len(shapes)):
            job = (
                _Halve(image, number, kind)
                if number
                else _Tile(list(map(frames, range(header.frames))), image)
            )
            for _ in _outcomes(tasks, job, image.tiles(number), f"Writing level {number} of {output.name}"):
                pass
    ome_zarr.describe_levels(path, header, shapes)
    return losses(path, header)


def _link_or_copy(source: str, target: str) -> None:
    """Not moved, so that a run that fails later can still resume."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
