"""A pair and its map on a grid small enough that checking them costs little."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.filling import filled
from ..core.grid import Grid
from ..core.noise import noise_variance
from ..core.pair import Masses, Pair
from ..core.pyramid import average_image
from ..core.search import Search, Start
from ..core.structure import correlation, edges, structure
from ..deformation import Deformation
from .optical_flow import pulled_back

_MOST_CELLS = (20_000, 100_000)  # in 2D and 3D
_EDGE_CELLS = (320_000, 800_000)  # edges are found on this finer grid, since averaging cancels fine ones
_EDGE_SMOOTHING = 1.0  # Gaussian σ, in its cells
_MARGIN = 12  # pixels that are kept around a mask
_WHOLLY_SEEN = 0.9  # of a cell
_NOISE_IN_DETAIL = (0.1, 0.04)  # the share of white noise's variance that `detail` passes
FAINT = 5.0  # detail with less than this many times the noise's power
_MAP_SMOOTHING = 11  # cells, applied twice; the finer part of an exact match can fit any two images


@dataclass(frozen=True)
class Thumbnail:
    """The part ``box`` of the images and of the map, averaged onto a grid."""

    box: tuple[slice, ...]
    grid: Grid
    images: list[np.ndarray]  # the reference and the template, each over its peak
    seen: list[np.ndarray]  # the share of each cell that is inside each image's mask
    displacement: np.ndarray  # (d, *grid.shape), in this grid's cells

    @property
    def cell_size(self) -> np.ndarray:
        """In the images' own pixels, shaped to multiply the displacement."""
        sizes = np.divide([each.stop - each.start for each in self.box], self.grid.shape)
        return sizes.reshape(-1, *[1] * self.grid.ndim)

    def noise_in_detail(self, variance: float) -> float:
        """The power of `detail` on this grid, for white noise with this variance in the images' pixels."""
        return variance / self.cell_size.prod() * _NOISE_IN_DETAIL[self.grid.ndim - 2] + 1e-300

    def centres(self) -> list[np.ndarray]:
        """The cells' centres along each axis, as the images' own indices."""
        axes = zip(self.box, self.grid.shape, self.cell_size.ravel(), strict=True)
        return [part.start + (np.arange(count) + 0.5) * size - 0.5 for part, count, size in axes]

    def within(self, cells: int) -> "Thumbnail":
        """This thumbnail, coarsened until it has at most so many cells."""
        grid = self.grid
        while grid.cell_count > cells and (coarser := grid.coarsened(4)).shape != grid.shape:
            grid = coarser
        return self if grid is self.grid else self._on(grid)

    def pyramid(self, fewest: int) -> Iterator["Thumbnail"]:
        """This thumbnail and its halves, down to the ``fewest`` cells along an axis."""
        yield self
        halved = tuple((n + 1) // 2 if n >= 2 * fewest else n for n in self.grid.shape)
        if halved != self.grid.shape:
            yield from self._on(self.grid.resized(halved)).pyramid(fewest)

    def _on(self, grid: Grid) -> "Thumbnail":
        def averaged(field: np.ndarray) -> np.ndarray:
            return average_image(field, self.grid, grid)

        seen = [np.ones(grid.shape) if each.min() == 1 else averaged(each) for each in self.seen]
        images = [
            filled(averaged(image * own) / np.maximum(share, 1e-9), share > 0)
            for image, own, share in zip(self.images, self.seen, seen, strict=True)
        ]
        sizes = zip(self.displacement, grid.shape, self.grid.shape, strict=True)
        return Thumbnail(
            self.box, grid, images, seen, np.array([averaged(u) * new / old for u, new, old in sizes])
        )

    @cached_property
    def structures(self) -> list[np.ndarray]:
        """The `structure` of each image, which is 0 where it sees nothing."""
        pairs = zip(self.images, self.seen, strict=True)
        return [structure(image, seen > _WHOLLY_SEEN).astype(np.float32) for image, seen in pairs]

    def aligned(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two structures under a displacement. Both are 0 unless both images see the cell."""
        reference, moved = self.structures[0], pulled_back(self.structures[1], displacement)
        return reference * (moved != 0), moved * (reference != 0)

    def correlation_under(self, displacement: np.ndarray) -> tuple[float, int]:
        """The correlation of the structures, and the number of cells that it rests on."""
        reference, moved = self.aligned(displacement)
        return correlation(reference, moved), int(np.count_nonzero(moved))

    @cached_property
    def smooth_displacement(self) -> np.ndarray:
        """The smooth part of the map. Its affine part is spared, which a filter would bend."""
        u, axes = self.displacement.astype(np.float32), tuple(range(1, self.displacement.ndim))
        affine = np.zeros_like(u) + u.mean(axes, keepdims=True)
        for index in np.ix_(*(np.arange(n) - (n - 1) / 2 for n in u.shape[1:])):
            affine += index * (u * index).mean(axes, keepdims=True) / np.square(index).mean()
        once = ndimage.uniform_filter(u - affine, _MAP_SMOOTHING, axes=axes)
        return affine + ndimage.uniform_filter(once, _MAP_SMOOTHING, axes=axes)

    @cached_property
    def search(self) -> Search:
        return Search(Masses(self.images[0], self.images[1], (self.seen[0], self.seen[1])), self.grid)

    @cached_property
    def best_shift(self) -> Start:
        return self.search.best_shift()

    @cached_property
    def best_turn(self) -> Start:
        """The turn that aligns the structure best; in 3D, the best shift. It costs more than all the rest."""
        return self.search.best_turn() if self.grid.ndim == 2 else self.best_shift

    def shifted(self, start: Start) -> np.ndarray:
        """The displacement of a start that does not turn."""
        shift = (start.motion[:-1, -1] / self.grid.spacing).reshape(self.cell_size.shape)
        return np.zeros(self.displacement.shape, np.float32) + shift

    @cached_property
    def tissue(self) -> np.ndarray:
        """How far each cell of the reference holds tissue: 0 at the darkest, and 1 from the mean up."""
        brightness = ndimage.uniform_filter(self.images[0], 5)
        brightness -= brightness.min()
        return np.clip(brightness / (brightness.mean() + 1e-30), 0, 1) * self.seen[0]


class Thumbnails:
    """The thumbnails of a pair's images, and of their edges. Each is made when it is asked for.

    ``covered`` is that of a `Comparison`. It narrows the box if the template alone has a mask.
    """

    def __init__(
        self, pair: Pair, deformation: Deformation, match: str | None, covered: np.ndarray | bool = True
    ) -> None:
        box = _box(pair, deformation, covered)
        grid = Grid(tuple(each.stop - each.start for each in box), deformation.spacing)
        images = [image[box] / (abs(image[box]).max() or 1.0) for image in (pair.reference, pair.template)]
        seen = [np.broadcast_to(1.0, grid.shape) if mask is None else mask[box] for mask in pair.masks]
        self._whole = Thumbnail(box, grid, images, seen, deformation.displacement[:, *box])
        self.match = match

    def _within(self, cells: tuple[int, int]) -> Thumbnail:
        whole = self._whole
        small = whole.within(cells[whole.grid.ndim - 2])
        return whole._on(whole.grid) if small is whole else small  # which fills in what the masks hide

    @cached_property
    def values(self) -> Thumbnail:
        return self._within(_MOST_CELLS)

    @cached_property
    def edges(self) -> Thumbnail:
        fine = self._within(_EDGE_CELLS)
        images = [
            edges(ndimage.gaussian_filter(image, _EDGE_SMOOTHING), seen + 1e-30)
            for image, seen in zip(fine.images, fine.seen, strict=True)
        ]
        return replace(fine, images=images).within(_MOST_CELLS[fine.grid.ndim - 2])

    @cached_property
    def noise(self) -> list[float]:
        """The mean variance of each image's noise, in the thumbnails' values."""
        return list(map(noise_variance, self._whole.images, self._whole.seen))

    @property
    def matched(self) -> Thumbnail:
        """The one that the run has matched."""
        return self.edges if self.match == "structure" else self.values


def _box(pair: Pair, deformation: Deformation, covered: np.ndarray | bool) -> tuple[slice, ...]:
    """The box around the masks, and around where the map takes them. Without masks, it is the image."""
    mask, template_mask = pair.masks
    if mask is not None:
        region = mask
    elif template_mask is not None:
        region = template_mask | covered
    else:
        return tuple(slice(0, n) for n in deformation.shape)
    box = []
    for axis, (u, size) in enumerate(zip(deformation.displacement, deformation.shape, strict=True)):
        used = np.flatnonzero(region.any(tuple(set(range(region.ndim)) - {axis})))
        low, high = used[0] + u.min(where=region, initial=0), used[-1] + u.max(where=region, initial=0)
        box.append(slice(max(int(low) - _MARGIN, 0), min(int(high) + 1 + _MARGIN, size)))
    return tuple(box)
