"""Measure a map against the images' structure, on a grid small enough to cost little."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.filling import filled
from ..core.grid import Grid
from ..core.noise import noise_level
from ..core.pair import Masses, Pair
from ..core.pyramid import average_image
from ..core.search import Search, Start
from ..core.structure import correlation, detail, structure
from .comparison import Comparison
from .flow import flow, moved

_CELLS = (20_000, 100_000)  # at most, in 2D and 3D
_FEWEST = 24  # cells along an axis
_CLEAR = 0.8  # a correlation that noise does not hold down; below it, a coarser grid may show more
_CLEARER = 0.1
_NOISE_SAMPLE = (200, 48)  # pixels along each axis
_NOISE_IN_DETAIL = (0.1, 0.04)  # the share of white noise's variance that the band passes
_FAINT, _MUCH = 5.0, 0.4  # detail under this many times the noise's power, in this share of the tissue
_MAP_SMOOTHING = 11  # cells, twice; the finer part of an exact match follows anything


@dataclass(frozen=True)
class Signs:
    """Correlations are those of the structure, with no regard to mass. Lengths are in the images' pixels."""

    grid: Grid
    still: float  # the correlation without motion
    found: float  # under the smooth part of the map
    flow: float  # under the optical flow
    overlap: float  # the share of the grid that both images see
    motion: float  # the flow's mean length
    departure: float  # the map's mean distance from the flow
    crossing: float  # the flow's mean component across the border, where there is tissue
    is_noisy: bool  # much of the tissue shows little but noise
    start: Start  # the best shift
    search: Search

    @cached_property
    def turn(self) -> Start:
        """The best turn. Finding it costs more than all the rest."""
        return self.search.best_turn() if self.grid.ndim == 2 else self.start


def signs(comparison: Comparison) -> Signs:
    pair, deformation = comparison.pair, comparison.deformation
    full = grid = Grid(deformation.shape, deformation.spacing)
    while grid.cell_count > _CELLS[grid.ndim - 2] and (coarser := grid.coarsened(4)).shape != grid.shape:
        grid = coarser

    def reduced(image: np.ndarray) -> np.ndarray:
        return image if grid is full else average_image(image, full, grid)

    seen = [np.ones(grid.shape) if mask is None else reduced(mask) for mask in pair.masks]
    images = [
        filled(reduced(image / abs(image).max()) / np.maximum(share, 1e-9), share > 0)
        for image, share in zip((pair.reference, pair.template), seen, strict=True)
    ]
    u = [
        reduced(each) * m / n
        for each, m, n in zip(deformation.displacement, grid.shape, full.shape, strict=True)
    ]
    search = Search(Masses(images[0], images[1], (seen[0], seen[1])), grid)
    start, fields = search.best_shift(), [*images, *seen, *u]
    best = _on_grid(grid, full, fields, start, search)
    while best.flow < _CLEAR and (coarse := _halved(best.grid)).shape != best.grid.shape:
        fields = [average_image(field, best.grid, coarse) for field in fields]
        for axis in range(grid.ndim):
            fields[4 + axis] = fields[4 + axis] * coarse.shape[axis] / best.grid.shape[axis]
        other = _on_grid(coarse, full, fields, start, search)
        if other.flow < best.flow + _CLEARER:
            break
        best = other
    return replace(best, is_noisy=best.grid is not grid or _is_noisy(pair, images[0], seen[0] > 0.9))


def _is_noisy(pair: Pair, image: np.ndarray, seen: np.ndarray) -> bool:
    """``image`` is the reference on a coarser grid, over its peak."""
    reference, mask = pair.reference, pair.masks[0]
    middle = tuple(
        slice(max(n - _NOISE_SAMPLE[image.ndim - 2], 0) // 2, (n + _NOISE_SAMPLE[image.ndim - 2]) // 2)
        for n in reference.shape
    )
    noise = noise_level(reference[middle] / abs(reference).max(), None if mask is None else mask[middle])
    power = noise**2 * image.size / reference.size * _NOISE_IN_DETAIL[image.ndim - 2]
    tissue = seen & (image > image.mean() / 2)
    faint = ndimage.uniform_filter(detail(image) ** 2, 9) < _FAINT * power
    return bool(np.count_nonzero(faint & tissue) > _MUCH * np.count_nonzero(tissue))


def _halved(grid: Grid) -> Grid:
    return grid.resized(tuple((n + 1) // 2 if n >= 2 * _FEWEST else n for n in grid.shape))


def _on_grid(grid: Grid, full: Grid, fields: list[np.ndarray], start: Start, search: Search) -> Signs:
    """``fields`` are the two images, where each of them sees, and the map's components."""
    reference, template = (structure(fields[k], fields[2 + k] > 0.9).astype(np.float32) for k in range(2))
    u, axes = np.array(fields[4:], np.float32), range(1, grid.ndim + 1)

    def agreement(displacement: np.ndarray) -> tuple[float, np.ndarray]:
        other = moved(template, displacement)
        both = (other != 0) & (reference != 0)
        return correlation(reference * both, other * both), both

    affine = _affine_part(u)
    smooth = affine + ndimage.uniform_filter(
        ndimage.uniform_filter(u - affine, _MAP_SMOOTHING, axes=axes), _MAP_SMOOTHING, axes=axes
    )
    shift = np.zeros_like(u) + (start.motion[:-1, -1] / grid.spacing).reshape(-1, *[1] * grid.ndim)
    (found, _), (shifted, both) = agreement(smooth), agreement(shift)
    v = flow(reference, template, shift if shifted * both.mean() ** 0.5 > found else smooth)
    flowed, both = agreement(v)
    pixels = np.divide(full.shape, grid.shape).reshape(-1, *[1] * grid.ndim)
    u, v = pixels * u, pixels * v
    level = ndimage.uniform_filter(fields[0], 5)
    tissue = np.clip((level - level.min()) / (level.mean() - level.min() + 1e-30), 0, 1)
    weight = both * tissue * ndimage.uniform_filter(reference**2, 9).clip(0) + 1e-30
    across = [(abs(v[k]) * tissue).take([0, -1], k).mean() for k in range(grid.ndim)]
    return Signs(
        grid,
        correlation(reference, template),
        found,
        flowed,
        float(both.mean()),
        float(np.average(np.linalg.norm(v, axis=0), weights=weight)),
        float(np.average(np.linalg.norm(u - v, axis=0), weights=weight)),
        float(max(across)),
        False,
        start,
        search,
    )


def _affine_part(u: np.ndarray) -> np.ndarray:
    """Smoothing would bend it at the border."""
    axes = tuple(range(1, u.ndim))
    affine = np.zeros_like(u) + u.mean(axes, keepdims=True)
    for index in np.ix_(*(np.arange(n) - (n - 1) / 2 for n in u.shape[1:])):
        affine += index * (u * index).mean(axes, keepdims=True) / np.square(index).mean()
    return affine
