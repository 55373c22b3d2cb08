"""Boxes of pixels, over which sums are taken one box at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Window:
    """The pixels from ``start`` up to, but without, ``stop``, in array indices."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def whole(cls, shape: Sequence[int]) -> "Window":
        return cls((0,) * len(shape), tuple(shape))

    @classmethod
    def of(cls, slices: Sequence[slice]) -> "Window":
        return cls(tuple(each.start for each in slices), tuple(each.stop for each in slices))

    @classmethod
    def tiles(cls, shape: Sequence[int], size: int | Sequence[int]) -> list["Window"]:
        """Windows of at most ``size`` pixels along each axis, which hold each pixel of ``shape`` once."""
        sizes = np.broadcast_to(size, len(shape))
        return [
            cls.between(start, start + sizes, shape)
            for start in product(*(range(0, n, step) for n, step in zip(shape, sizes, strict=True)))
        ]

    @classmethod
    def between(cls, start: Any, stop: Any, shape: Sequence[int]) -> "Window":
        """The part of an image of ``shape`` between two corners, which are rounded outwards."""
        low, high = (np.clip(each, 0, shape).astype(int) for each in (np.floor(start), np.ceil(stop)))
        return cls(tuple(low.tolist()), tuple(high.tolist()))

    def grown(self, margin: Any, shape: Sequence[int]) -> "Window":
        """With ``margin`` more pixels on each side, as far as an image of ``shape`` has them."""
        return self.between(np.subtract(self.start, margin), np.add(self.stop, margin), shape)

    def within(self, outer: "Window") -> tuple[slice, ...]:
        """The slices that cut this window out of an array of the window ``outer``."""
        return tuple(slice(a - o, b - o) for a, b, o in zip(self.start, self.stop, outer.start, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.subtract(self.stop, self.start).tolist())

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))


def tile_shape(shape: Sequence[int], pixels: float, powers_of_two: bool = False) -> tuple[int, ...]:
    """A tile of up to ``pixels`` pixels, as near to a cube as an image of ``shape`` allows."""
    sides = [0] * len(shape)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        side = max(int(pixels ** (1 / (len(shape) - done)) + 1e-6), 1)
        sides[axis] = min(1 << side.bit_length() - 1 if powers_of_two else side, int(shape[axis]))
        pixels /= sides[axis]
    return tuple(sides)
