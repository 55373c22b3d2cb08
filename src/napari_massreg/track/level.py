"""The two images on one grid of the pyramid, and where each of them sees."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.lattice import Lattice
from ..core.pyramid import average_image
from ..core.spline_image import spline_coefficients
from .sampling import MARGIN, sample


@dataclass(frozen=True)
class Level:
    """``seen`` holds the share of each image's cells that counts. Positions run from the box's centre."""

    grid: Grid
    reference: np.ndarray
    template: np.ndarray
    seen: tuple[np.ndarray | None, np.ndarray | None]
    smoothing: float
    is_open: bool  # whether tissue may cross the border

    @cached_property
    def extent(self) -> tuple[float, ...]:
        return tuple(np.multiply(self.grid.shape, self.grid.spacing).tolist())

    @property
    def pixel(self) -> float:
        return self.grid.cell_volume ** (1 / self.grid.ndim)

    def lattice(self, spacing: float) -> Lattice:
        """Knots about ``spacing`` pixels apart, and at least two slices where those are thick."""
        return Lattice.spaced(
            self.extent, np.maximum(spacing * self.pixel, np.multiply(self.grid.spacing, 2)).tolist()
        )

    def template_at(self, indices: np.ndarray) -> np.ndarray:
        """Its gradient takes the place of ``indices``."""
        return sample(self._coefficients, indices)

    def overlap(self, indices: np.ndarray) -> np.ndarray:
        """How far each cell of the reference counts, if it lies at ``indices`` in the template."""
        weight = self._reference_weight.copy()
        if self.is_open:
            for index, size in zip(indices, self.grid.shape, strict=True):
                weight *= self._inside(index, size)
        if self._template_weight is not None:
            weight *= sample(self._template_weight, indices.copy())
        return weight

    def _inside(self, index: np.ndarray, size: int) -> np.ndarray:
        """Beside an open border, smoothing has mixed in a mirror image that the other image lacks."""
        reach = min(1 + self.smoothing, size / 4)
        return np.clip((size / 2 - abs(index - (size - 1) / 2) - 0.25 * reach) / reach, 0, 1)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return _padded(spline_coefficients(self.template))

    @cached_property
    def _reference_weight(self) -> np.ndarray:
        weight = np.ones(self.grid.shape) if self.seen[0] is None else _wholly(self.seen[0])
        if self.is_open:
            for index in np.indices(self.grid.shape, sparse=True):
                weight *= self._inside(index, index.size)
        return weight

    @cached_property
    def _template_weight(self) -> np.ndarray | None:
        return None if self.seen[1] is None else _padded(_wholly(self.seen[1]))


def _padded(coefficients: np.ndarray) -> np.ndarray:
    return np.pad(coefficients.astype(np.float32), MARGIN, mode="symmetric")


def _wholly(share: np.ndarray) -> np.ndarray:
    """Cells near a mask's edge have taken in values that were made up."""
    return np.clip(share / share.max() * 2.5 - 1.5, 0, 1)


class Pyramid:
    """The levels, from the finest down. Each is smoothed when it is asked for."""

    def __init__(
        self,
        grids: list[Grid],
        images: tuple[np.ndarray, np.ndarray],
        masks: tuple[np.ndarray | None, np.ndarray | None],
        smoothing: tuple[float, float],
        is_open: bool,
    ) -> None:
        """``smoothing`` is the finest level's, and the least of a coarser one."""
        self.grids, self._smoothing, self._is_open = grids, smoothing, is_open
        self._arrays: list[list[Any]] = [[*images, *masks]]
        for fine, coarse in pairwise(grids):
            self._arrays.append(
                [None if each is None else average_image(each, fine, coarse) for each in self._arrays[-1]]
            )

    def level(self, number: int) -> Level:
        grid, (finest, least) = self.grids[number], self._smoothing
        ratio = (grid.cell_count / self.grids[0].cell_count) ** (1 / grid.ndim)
        sigma = max(least, finest * ratio) if number else finest
        reference, template = (ndimage.gaussian_filter(image, sigma) for image in self._arrays[number][:2])
        first, second = (
            None if share is None else ndimage.gaussian_filter(share, max(sigma, least), output=np.float32)
            for share in self._arrays[number][2:]
        )
        return Level(grid, reference, template, (first, second), sigma, self._is_open)
