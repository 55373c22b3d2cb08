"""The spline that all blocks share. It lives in a file, and no process holds more than a window of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...core.window import Window
from ...deformation import Deformation, folds_in, from_mapped_spline
from ..border import Border
from .layout import Block, Patch

_BLOCKS_AT_ONCE = 100
_MOST_SMOOTHINGS = 60
_WIDER_AFTER = 10  # smoothings, the smoothed region gains a knot on each side


@dataclass(frozen=True)
class CommonSpline:
    """A map of the full images: φ(x) = affine(x + u(x)), as in `from_spline`. ``path`` holds u, as NPY."""

    path: Path
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: str
    affine: np.ndarray | None

    def _opened(self, writable: bool = False) -> np.memmap:
        """A new memory map each time, since the pages that one has touched count as the process's own."""
        return np.lib.format.open_memmap(self.path, "r+" if writable else "r")

    @property
    def intervals(self) -> tuple[int, ...]:
        return tuple(n - 3 for n in self._opened().shape[1:])

    def deformation(self) -> Deformation:
        return from_mapped_spline(self._opened(), self.shape, self.spacing, self.boundary, self.affine)

    def on(self, patch: Patch) -> np.ndarray:
        """The nearest spline on another lattice, of shape (d, *knots)."""
        intervals = self.intervals
        span = Window.between(
            np.multiply(patch.low, intervals), np.multiply(patch.high, intervals), intervals
        )
        used = self._opened()[:, *map(slice, span.start, np.add(span.stop, 3))]
        return patch.fitted(np.array(used), Patch.of(span, intervals, span.shape))

    def merge(self, intervals: tuple[int, ...], parts: Iterable[tuple[Block, np.ndarray]]) -> Iterator[None]:
        """Write the weighted mean of all blocks' contributions. It yields, so that a caller can cancel."""
        self.path.unlink(missing_ok=True)
        np.lib.format.open_memmap(self.path, "w+", np.float64, (len(intervals), *(n + 3 for n in intervals)))
        for number, (block, coefficients) in enumerate(parts, 1):
            self._opened(writable=True)[:, *block.knots.slices] += block.weights() * coefficients
            if number % _BLOCKS_AT_ONCE == 0:
                yield
        Border(self.boundary).completed(self._opened(writable=True)).flush()  # type: ignore[attr-defined]

    def disagreement(self, block: Block, coefficients: np.ndarray) -> np.ndarray:
        """About how far a block's contribution lies from its neighbours' at each knot, in pixels."""
        apart = (
            self._opened()[:, *block.knots.slices] - coefficients
        )  # the mean lies halfway between two blocks
        return 2 * np.linalg.norm(ndimage.uniform_filter(apart, 2, axes=range(1, apart.ndim)), axis=0)

    def unfold(self, window: Window) -> None:
        """Smooth the coefficients around the folded cells of a window of pixels, until none is left.

        The mean of two blocks can fold where neither does, and so can a binned level's map at full size.
        """
        intervals = np.array(self.intervals)
        for number in range(_MOST_SMOOTHINGS):
            if not len(cells := folds_in(self.deformation(), window.slices)):
                return
            reach = 1 + number // _WIDER_AFTER
            knots = np.round((cells + 0.5) * intervals / self.shape).astype(int) + 1
            box = Window.between(knots.min(axis=0) - reach - 1, knots.max(axis=0) + reach + 2, intervals + 3)
            near = np.zeros(box.shape, bool)
            near[tuple((knots - box.start).T)] = True
            coefficients = self._opened(writable=True)
            part = coefficients[:, *box.slices]
            np.copyto(part, _smoothed(part), where=ndimage.maximum_filter(near, 2 * reach + 1))
            Border(self.boundary).completed(coefficients)
            coefficients.flush()


def _smoothed(coefficients: np.ndarray) -> np.ndarray:
    """A binomial filter that keeps affine fields, at the edges too."""
    smooth = np.array(coefficients)
    for axis in range(1, smooth.ndim):
        layers = np.moveaxis(smooth, axis, 0)
        layers[1:-1] = (layers[:-2] + 2 * layers[1:-1] + layers[2:]) / 4
    return smooth
