"""The two images on each grid of the pyramid, and where both of them see the tissue."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.lattice import Lattice
from ..core.pair import Masks
from ..core.pyramid import average_image
from ..core.spline_image import spline_coefficients
from ..core.structure import edges
from ..core.window import Window
from .sampling import MARGIN, sample

Channels = list[np.ndarray]  # one image for each channel

_SHARPENING = 0.15  # squared pixels


@dataclass(frozen=True)
class Level:
    """The smoothed images on one grid. Lengths are in the finest grid's pixels unless said otherwise."""

    grid: Grid
    reference: Channels
    template: Channels
    masks: Masks  # the share of each cell that counts
    smoothing: float  # the Gaussian σ, in this level's pixels
    is_open: bool  # whether tissue may cross the border
    finer_edges: Callable[[], "Level"] | None = None  # `edges`, from a finer grid that shows more of them
    unsmoothed: tuple[Channels, Channels] | None = None  # the images, on the finest level
    kind: str = "values"  # or "edges" or "sharp"

    @cached_property
    def extent(self) -> tuple[float, ...]:
        return tuple(np.multiply(self.grid.shape, self.grid.spacing).tolist())

    @property
    def pixel(self) -> float:
        """The side of a cube with the volume of this level's cells."""
        return self.grid.cell_volume ** (1 / self.grid.ndim)

    @cached_property
    def edges(self) -> "Level":
        """The level with each image replaced by its edges."""
        if self.finer_edges:
            return replace(self.finer_edges(), kind="edges")
        reference, template = (
            [edges(image, mask) for image in images]
            for images, mask in zip((self.reference, self.template), self.masks, strict=True)
        )
        return replace(self, reference=reference, template=template, kind="edges")

    @cached_property
    def _sharper(self) -> "Level | None":
        if not self.unsmoothed:
            return None
        sigma = max(self.smoothing**2 - _SHARPENING, 0) ** 0.5
        reference, template = (
            [ndimage.gaussian_filter(each, sigma) for each in images] for images in self.unsmoothed
        )
        return replace(self, reference=reference, template=template, smoothing=sigma, kind="sharp")

    @property
    def sharp(self) -> "Level":
        """The finest level with less smoothing, which would mix values that a table tells apart."""
        return self._sharper or self

    def lattice(self, spacing: float) -> Lattice:
        """Knots about ``spacing`` of this level's pixels apart, and two slices where those are thick."""
        return Lattice.spaced(
            self.extent, np.maximum(spacing * self.pixel, np.multiply(self.grid.spacing, 2)).tolist()
        )

    def template_at(self, channel: int, indices: np.ndarray) -> np.ndarray:
        """The template's values at ``indices`` of shape (d, ...), which its gradient then overwrites."""
        return sample(self._coefficients[channel], indices)

    def overlap(self, window: Window, indices: np.ndarray) -> np.ndarray:
        """How far each pixel of a window counts, from 0 to 1, if it lies at ``indices`` in the template."""
        weight = self._reference_weight[window.slices].copy()
        if self.is_open:
            for index, size in zip(indices, self.grid.shape, strict=True):
                weight *= self._inside(index, size)
        if self._template_weight is not None:
            weight *= sample(self._template_weight, indices.copy())
        return weight

    def _inside(self, index: np.ndarray, size: int) -> np.ndarray:
        """A ramp down to the border, where smoothing has mixed in a mirror image that the other one lacks."""
        reach = min(1 + self.smoothing, size / 4)
        return np.clip((size / 2 - abs(index - (size - 1) / 2) - 0.25 * reach) / reach, 0, 1)

    @cached_property
    def _coefficients(self) -> Channels:
        return [_padded(spline_coefficients(image)) for image in self.template]

    @cached_property
    def _reference_weight(self) -> np.ndarray:
        weight = np.ones(self.grid.shape) if self.masks[0] is None else _away_from_edge(self.masks[0])
        if self.is_open:
            for index in np.indices(self.grid.shape, sparse=True):
                weight *= self._inside(index, index.size)
        return weight

    @cached_property
    def _template_weight(self) -> np.ndarray | None:
        return None if self.masks[1] is None else _padded(_away_from_edge(self.masks[1]))


def _padded(coefficients: np.ndarray) -> np.ndarray:
    return np.pad(coefficients.astype(np.float32), MARGIN, mode="symmetric")


def _away_from_edge(share: np.ndarray) -> np.ndarray:
    """A weight that ends short of a mask's edge, where smoothing has mixed in values that were made up."""
    return np.clip(share / share.max() * 2.5 - 1.5, 0, 1)


class Pyramid:
    """The levels, numbered from the finest. Each is smoothed when it is asked for, and the last is kept.

    ``smoothing`` is the finest level's σ, and the least σ of a coarser one.
    """

    def __init__(
        self,
        grids: list[Grid],
        images: tuple[Channels, Channels],
        masks: Masks,
        smoothing: tuple[float, float],
        is_open: bool,
    ) -> None:
        self.grids, self._smoothing, self._is_open = grids, smoothing, is_open
        self._images, self._masks = [list(images)], [list(masks)]
        self._last: Level | None = None
        self.edges = EdgePyramid(grids, images, masks, smoothing, is_open)
        for fine, coarse in pairwise(grids):
            self._images.append(
                [[average_image(each, fine, coarse) for each in channels] for channels in self._images[-1]]
            )
            self._masks.append(
                [None if each is None else average_image(each, fine, coarse) for each in self._masks[-1]]
            )

    def level(self, number: int) -> Level:
        if self._last is None or self._last.grid is not self.grids[number]:
            self._last = self._smoothed(number)
        return self._last

    def _smoothed(self, number: int) -> Level:
        grid, (finest, least) = self.grids[number], self._smoothing
        ratio = (grid.cell_count / self.grids[0].cell_count) ** (1 / grid.ndim)
        sigma = max(least, finest * ratio) if number else finest
        reference, template = (
            [ndimage.gaussian_filter(each, sigma) for each in channels] for channels in self._images[number]
        )
        first, second = (
            None if share is None else ndimage.gaussian_filter(share, max(sigma, least), output=np.float32)
            for share in self._masks[number]
        )
        finer_edges = partial(self.edges.level, number) if number else None
        unsmoothed = None if number else (self._images[0][0], self._images[0][1])
        return Level(
            grid, reference, template, (first, second), sigma, self._is_open, finer_edges, unsmoothed
        )


@dataclass(frozen=True)
class EdgePyramid:
    """The pyramid of the finest level's edges, which is made on first use. The fields are as in `Pyramid`.

    The edges are found first and then averaged, since two contrasts may share none once they are averaged.
    """

    grids: list[Grid]
    images: tuple[Channels, Channels]
    masks: Masks
    smoothing: tuple[float, float]
    is_open: bool

    def level(self, number: int) -> Level:
        return self._pyramid.level(number)

    def forget(self) -> None:
        """Free the images."""
        vars(self).pop("_pyramid", None)

    @cached_property
    def _pyramid(self) -> Pyramid:
        finest = Pyramid(self.grids[:1], self.images, self.masks, self.smoothing, self.is_open).level(0).edges
        images = finest.reference, finest.template
        return Pyramid(self.grids, images, self.masks, (0.0, self.smoothing[1]), self.is_open)
