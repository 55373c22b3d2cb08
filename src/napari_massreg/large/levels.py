"""The binned copies of the images, from the grid that is solved down to an overview that fits in memory."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from ..binning import binned_shape
from ..core.grid import Grid
from ..core.pyramid import averaging
from ..core.window import Window
from ..options import Options
from ..track.blocks.fit import Masses
from ..track.settings import DEFAULTS
from . import limits
from .folder import Outcome
from .inputs import Input, Inputs
from .multiscale import Store, tile_of
from .work import Work

Images = tuple[Masses, Masses]

_LEAST_STEP = 2**0.5  # in the size of a cell, from the overview to any level but the finest


def level_grids(
    shape: tuple[int, ...], spacing: tuple[float, ...], options: Options, channels: int
) -> list[Grid]:
    """The levels' grids, from the finest that is solved. The last one, the overview, is solved whole."""
    grids = [Grid(shape, spacing).resized(binned_shape(shape, options))]
    if limits.is_exact(options) or not limits.is_solved_by_blocks(grids[0].shape, channels):
        return grids
    most = limits.per_channel(limits.LIMITS.overview, len(shape), channels)
    # The overview takes all the room that it has. A level that is hardly finer would only repeat its work.
    while (coarser := grids[-1].coarsened(DEFAULTS.coarsest)).cell_count > most * _LEAST_STEP ** len(shape):
        if coarser.shape == grids[-1].shape:
            break
        grids.append(coarser)
    return [*grids, _largest_within(grids[-1], most)]


def _largest_within(grid: Grid, cells: float) -> Grid:
    """The finest grid over the same box with up to so many ``cells``, as near to cubes as can be."""
    extent, side = np.multiply(grid.shape, grid.spacing), min(grid.spacing)
    least = min(DEFAULTS.coarsest, int(cells ** (1 / grid.ndim)))
    while (shape := np.minimum(np.maximum(extent // side, least), grid.shape)).prod() > cells:
        side *= 1.01
    return grid.resized(tuple(shape.astype(int).tolist()))


@dataclass(frozen=True, eq=False)
class Binned:
    """An image on a coarser grid. The store has each channel's mean mass, and then any share that counts."""

    store: Store
    is_partial: bool

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        values = self.store.read(window.slices).astype(np.float64)
        if not self.is_partial:
            return values, None
        masses, share = values[:-1], values[-1]
        return masses / np.where(share > 0, share, 1), None if share.min() > 0.999 else share


@dataclass(frozen=True)
class _Bin:
    """The job that fills a window of a level with the means of a finer one."""

    source: Masses
    target: Binned
    fine: tuple[int, ...]
    coarse: tuple[int, ...]

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        sides = zip(self.fine, self.coarse, window.start, window.stop, strict=True)
        rows = [averaging(n, m)[start + 1 : stop + 1] for n, m, start, stop in sides]  # it is padded by 1
        start, stop = zip(
            *((int(each.indices.min()) - 1, int(each.indices.max())) for each in rows), strict=True
        )
        values, share = self.source.read(Window(start, stop))
        if self.target.is_partial:
            share = np.ones(values.shape[1:]) if share is None else share
            values = np.concatenate([values * share, [share]])
        for axis, each in enumerate(rows):
            layers = np.moveaxis(values, axis + 1, 0)
            means = each[:, start[axis] + 1 : stop[axis] + 1] @ layers.reshape(len(layers), -1)
            values = np.moveaxis(means.reshape(-1, *layers.shape[1:]), 0, axis + 1)
        self.target.store.write(window, values)
        return {}


def binned_levels(work: Work, inputs: Inputs, grids: list[Grid]) -> Generator[None, None, list[Images]]:
    """Both images on each of the ``grids``. On their own grid, they are read from where they are."""
    reference = yield from _levels_of(work, inputs[0], grids)
    template = yield from _levels_of(work, inputs[1], grids)
    return list(zip(reference, template, strict=True))


def _levels_of(work: Work, image: Input, grids: list[Grid]) -> Generator[None, None, list[Masses]]:
    levels: list[Masses] = [image]
    fine = image.shape
    for number, grid in enumerate(grids):
        if grid.shape == image.shape:
            continue
        chunks = np.ceil(np.multiply(tile_of(fine, image.channels), grid.shape) / fine).astype(int).tolist()
        name, shape = f"{image.name}-{number}", (image.channels + image.is_partial, *grid.shape)
        target = Binned(Store.made(work.folder.scratch / name, shape, chunks, np.float32), image.is_partial)
        job, cost = _Bin(levels[-1], target, fine, grid.shape), work.costs.read * math.prod(fine)
        yield from work.stage(f"{name}-done", job, Window.tiles(grid.shape, chunks), cost)
        levels.append(target)
        fine = grid.shape
    return levels[-len(grids) :]
