"""Check a map against an optical flow of the images' structure, on a grid small enough to cost little."""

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
from .optical_flow import lucas_kanade, pulled_back

# Pairs of values are for 2D and 3D.
_MOST_CELLS = (20_000, 100_000)
_FEWEST_CELLS = 24  # along an axis
_WHOLLY_SEEN = 0.9  # of a cell
_CLEAR_CORRELATION = 0.8  # below it, noise may hide structure that a coarser grid shows
_LEAST_GAIN = 0.1  # in correlation, for which a coarser grid is taken
_NOISE_SAMPLE = (200, 48)  # pixels along each axis
_NOISE_IN_DETAIL = (0.1, 0.04)  # the share of white noise's variance that `detail` passes
_FAINT = 5.0  # detail with less than this many times the noise's power
_FAINT_SHARE = 0.4  # of the tissue; an image with more faint tissue counts as noisy
_MAP_SMOOTHING = 11  # cells, applied twice; the finer part of an exact match can fit any two images


@dataclass(frozen=True)
class FlowCheck:
    """How a map compares with the optical flow. Lengths are in the images' own pixels.

    Each correlation is that of the two images' structure, which ignores brightness and mass.
    """

    grid: Grid  # on which it was measured
    correlation_unmoved: float
    correlation_by_map: float  # under the smooth part of the map
    correlation_by_flow: float
    overlap: float  # the share of the grid that both images see
    flow_length: float  # the mean over the tissue
    distance: float  # between the map and the flow, as a mean over the tissue
    border_crossing: float  # the flow's mean component across the border, where there is tissue
    best_shift: Start
    search: Search
    is_noisy: bool = False  # much of the tissue shows little but noise

    @cached_property
    def best_turn(self) -> Start:
        """The turn that aligns the structure best; in 3D, the best shift. It costs more than all the rest."""
        return self.search.best_turn() if self.grid.ndim == 2 else self.best_shift


@dataclass(frozen=True)
class _Level:
    """The pair and the map, averaged onto a grid."""

    grid: Grid
    images: list[np.ndarray]  # the reference and the template, each over its peak
    seen: list[np.ndarray]  # the share of each cell that is inside each image's mask
    displacement: list[np.ndarray]  # its components, in this grid's cells

    def on(self, coarse: Grid) -> "_Level":
        """This level, averaged onto a coarser grid."""
        images, seen, components = (
            [average_image(field, self.grid, coarse) for field in fields]
            for fields in (self.images, self.seen, self.displacement)
        )
        sizes = zip(components, coarse.shape, self.grid.shape, strict=True)
        return _Level(coarse, images, seen, [u * new / old for u, new, old in sizes])


def check_against_flow(comparison: Comparison) -> FlowCheck:
    """Compare the map with the flow, on ever coarser grids while these show the structure more clearly."""
    level = finest = _finest_level(comparison)
    search = Search(Masses(level.images[0], level.images[1], (level.seen[0], level.seen[1])), level.grid)
    shape, shift = comparison.deformation.shape, search.best_shift()
    best = _check_on(level, shape, shift, search)
    while best.correlation_by_flow < _CLEAR_CORRELATION:
        halved = tuple((n + 1) // 2 if n >= 2 * _FEWEST_CELLS else n for n in level.grid.shape)
        if halved == level.grid.shape:
            break
        level = level.on(level.grid.resized(halved))
        coarser = _check_on(level, shape, shift, search)
        if coarser.correlation_by_flow < best.correlation_by_flow + _LEAST_GAIN:
            break
        best = coarser
    return replace(best, is_noisy=best.grid is not finest.grid or _is_noisy(comparison.pair, finest))


def _finest_level(comparison: Comparison) -> _Level:
    """The first level: the images' own grid, coarsened until it has at most `_MOST_CELLS`."""
    pair, deformation = comparison.pair, comparison.deformation
    full = grid = Grid(deformation.shape, deformation.spacing)
    while grid.cell_count > _MOST_CELLS[grid.ndim - 2] and (coarser := grid.coarsened(4)).shape != grid.shape:
        grid = coarser

    def averaged(image: np.ndarray) -> np.ndarray:
        return image if grid is full else average_image(image, full, grid)

    seen = [np.ones(grid.shape) if mask is None else averaged(mask) for mask in pair.masks]
    images = [
        filled(averaged(image / abs(image).max()) / np.maximum(share, 1e-9), share > 0)
        for image, share in zip((pair.reference, pair.template), seen, strict=True)
    ]
    sizes = zip(deformation.displacement, grid.shape, full.shape, strict=True)
    return _Level(grid, images, seen, [averaged(u) * new / old for u, new, old in sizes])


def _check_on(level: _Level, shape: tuple[int, ...], best_shift: Start, search: Search) -> FlowCheck:
    """The check on one level, for images whose own shape is ``shape``."""
    grid, per_axis = level.grid, (-1, *[1] * level.grid.ndim)
    reference, template = (
        structure(image, seen > _WHOLLY_SEEN).astype(np.float32)
        for image, seen in zip(level.images, level.seen, strict=True)
    )

    def correlation_under(displacement: np.ndarray) -> tuple[float, np.ndarray]:
        """The correlation, and the cells that both images see."""
        moved = pulled_back(template, displacement)
        both = (moved != 0) & (reference != 0)
        return correlation(reference * both, moved * both), both

    # The flow starts from the map, unless a plain shift fits better.
    u = np.array(level.displacement, np.float32)
    smooth = _smoothed(u)
    shift = np.zeros_like(u) + (best_shift.motion[:-1, -1] / grid.spacing).reshape(per_axis)
    (by_map, _), (by_shift, both) = correlation_under(smooth), correlation_under(shift)
    flow = lucas_kanade(reference, template, shift if by_shift * both.mean() ** 0.5 > by_map else smooth)
    by_flow, both = correlation_under(flow)

    # Means are taken where there is tissue with structure, since the flow knows nothing elsewhere.
    pixels_per_cell = np.divide(shape, grid.shape).reshape(per_axis)
    u, flow = pixels_per_cell * u, pixels_per_cell * flow
    brightness = ndimage.uniform_filter(level.images[0], 5)
    tissue = np.clip((brightness - brightness.min()) / (brightness.mean() - brightness.min() + 1e-30), 0, 1)
    weight = both * tissue * ndimage.uniform_filter(reference**2, 9).clip(0) + 1e-30
    return FlowCheck(
        grid,
        correlation_unmoved=correlation(reference, template),
        correlation_by_map=by_map,
        correlation_by_flow=by_flow,
        overlap=float(both.mean()),
        flow_length=float(np.average(np.linalg.norm(flow, axis=0), weights=weight)),
        distance=float(np.average(np.linalg.norm(u - flow, axis=0), weights=weight)),
        border_crossing=float(max((abs(flow[k]) * tissue).take([0, -1], k).mean() for k in range(grid.ndim))),
        best_shift=best_shift,
        search=search,
    )


def _smoothed(u: np.ndarray) -> np.ndarray:
    """The smooth part of a (d, *shape) displacement. Its affine part is spared, which a filter would bend."""
    axes = tuple(range(1, u.ndim))
    affine = np.zeros_like(u) + u.mean(axes, keepdims=True)
    for index in np.ix_(*(np.arange(n) - (n - 1) / 2 for n in u.shape[1:])):
        affine += index * (u * index).mean(axes, keepdims=True) / np.square(index).mean()
    once = ndimage.uniform_filter(u - affine, _MAP_SMOOTHING, axes=axes)
    return affine + ndimage.uniform_filter(once, _MAP_SMOOTHING, axes=axes)


def _is_noisy(pair: Pair, level: _Level) -> bool:
    """Whether, on this level, much of the reference's tissue has little more detail than its noise."""
    reference, mask, image = pair.reference, pair.masks[0], level.images[0]
    size = _NOISE_SAMPLE[image.ndim - 2]
    middle = tuple(slice(max(n - size, 0) // 2, (n + size) // 2) for n in reference.shape)
    noise = noise_level(reference[middle] / abs(reference).max(), None if mask is None else mask[middle])
    noise_power = noise**2 * image.size / reference.size * _NOISE_IN_DETAIL[image.ndim - 2]
    tissue = (level.seen[0] > _WHOLLY_SEEN) & (image > image.mean() / 2)
    faint = ndimage.uniform_filter(detail(image) ** 2, 9) < _FAINT * noise_power
    return bool(np.count_nonzero(faint & tissue) > _FAINT_SHARE * np.count_nonzero(tissue))
