"""Cut a level into overlapping blocks, and carry a spline between their lattices and the common one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product

import numpy as np

from ...core.lattice import basis
from ...core.window import Window, tile_shape

_SAMPLES = 3  # in each interval, for a fit by least squares
_BLEND = 1  # knots on each side of a seam that both blocks share


@dataclass(frozen=True)
class Patch:
    """A regular lattice over a part of the image. Its corners are given as shares of the image's box."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    intervals: tuple[int, ...]

    @classmethod
    def of(cls, window: Window, counts: Sequence[int], intervals: Sequence[int]) -> "Patch":
        """The lattice with ``intervals`` over a ``window`` of a grid that has ``counts`` cells."""
        low, high = (tuple(np.divide(corner, counts).tolist()) for corner in (window.start, window.stop))
        return cls(low, high, tuple(intervals))

    def fitted(self, coefficients: np.ndarray, source: "Patch") -> np.ndarray:
        """The nearest spline on this lattice to one on ``source``. Both have the shape (d, *knots)."""
        for axis, intervals in enumerate(self.intervals):
            own = np.linspace(0, 1, _SAMPLES * intervals + 1)
            places = self.low[axis] + own * (self.high[axis] - self.low[axis])
            its = (places - source.low[axis]) / (source.high[axis] - source.low[axis])
            rows = basis(intervals, own)
            matrix = np.linalg.solve(
                (rows.T @ rows).toarray(), (rows.T @ basis(source.intervals[axis], its)).toarray()
            )
            coefficients = np.moveaxis(np.tensordot(matrix, coefficients, (1, axis + 1)), 0, axis + 1)
        return np.ascontiguousarray(coefficients)


@dataclass(frozen=True)
class Block:
    """A part of a level of ``shape`` pixels, whose common lattice has ``intervals``.

    ``core`` and ``span`` count in those intervals. The cores tile the level, and a span adds the overlap.
    """

    shape: tuple[int, ...]
    intervals: tuple[int, ...]
    core: Window
    span: Window

    @property
    def pixels(self) -> Window:
        """The pixels that are fitted. Their corners lie within half a pixel of the span's."""
        return self._in_pixels(self.span)

    @property
    def core_pixels(self) -> Window:
        return self._in_pixels(self.core)

    def _in_pixels(self, window: Window) -> Window:
        corners = np.round(np.multiply([window.start, window.stop], self.shape) / self.intervals)
        return Window.between(corners[0], corners[1], self.shape)

    @property
    def own(self) -> Patch:
        """The lattice on which the block is solved, which spans whole pixels."""
        return Patch.of(self.pixels, self.shape, self.span.shape)

    @property
    def at_wall(self) -> np.ndarray:
        """For each axis, whether the span's lower and upper side lie on the image's border: (d, 2)."""
        return np.transpose([np.equal(self.span.start, 0), np.equal(self.span.stop, self.intervals)])

    @property
    def knots(self) -> Window:
        """The common coefficients to which this block contributes."""
        start, stop = np.array(self.core.start), np.array(self.core.stop)
        low, high = (
            np.where(start, start + 1 - _BLEND, 0),
            stop + np.where(stop < self.intervals, 2 + _BLEND, 3),
        )
        return Window.between(low, high, np.add(self.intervals, 3).tolist())

    def contribution(self, coefficients: np.ndarray) -> np.ndarray:
        """A spline on the block's own lattice, as coefficients of the common one at ``knots``."""
        common = Patch.of(self.span, self.intervals, self.span.shape).fitted(coefficients, self.own)
        return common[:, *self.knots.within(self.span)]

    def weights(self) -> np.ndarray:
        """The block's share in each of its ``knots``. The shares of all blocks add up to 1."""
        ramp, factors = np.arange(1, 2 * _BLEND + 2) / (2 * _BLEND + 2), []
        for axis, count in enumerate(self.knots.shape):
            factors.append(factor := np.ones(count))
            if self.core.start[axis]:
                factor[: len(ramp)] = ramp
            if self.core.stop[axis] < self.intervals[axis]:
                factor[-len(ramp) :] = ramp[::-1]
        return reduce(np.multiply.outer, factors)


def blocks_of(shape: tuple[int, ...], intervals: tuple[int, ...], pixels: float, overlap: int) -> list[Block]:
    """Blocks of equal size, with up to about ``pixels`` pixels and ``overlap`` intervals on each side."""
    cuts = []
    for side, size, count in zip(tile_shape(shape, pixels), shape, intervals, strict=True):
        longest = max(side * count / size - 2 * overlap, 2 * overlap, 4 * _BLEND + 4)
        parts = 1 if side == size else max(int(np.ceil((count - 2 * overlap) / longest)), 1)
        inner = np.linspace(overlap, count - overlap, parts + 1).round().astype(int).tolist()
        cuts.append(list(pairwise([0, *inner[1:-1], count])))  # a block at a wall has no overlap there
    cores = (Window(*zip(*sides, strict=True)) for sides in product(*cuts))
    return [Block(shape, intervals, core, core.grown(overlap, intervals)) for core in cores]


def block_around(
    place: np.ndarray, shape: tuple[int, ...], intervals: tuple[int, ...], pixels: float
) -> Block:
    """A block of about ``pixels`` pixels around a ``place``, which is given as a share of the image's box."""
    counts = np.ceil(np.multiply(tile_shape(shape, pixels), intervals) / shape).clip(2, intervals)
    start = np.round(place * intervals - counts / 2).clip(0, intervals - counts)
    window = Window.between(start, start + counts, intervals)
    return Block(shape, intervals, window, window)
