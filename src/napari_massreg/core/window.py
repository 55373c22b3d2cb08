"""Boxes of pixels, over which sums are taken one box at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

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
    def tiles(cls, shape: Sequence[int], size: int) -> list["Window"]:
        """Windows of at most ``size`` pixels along each axis, which hold each pixel of ``shape`` once."""
        return [
            cls(start, tuple(min(first + size, n) for first, n in zip(start, shape, strict=True)))
            for start in product(*(range(0, n, size) for n in shape))
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.subtract(self.stop, self.start).tolist())

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))
