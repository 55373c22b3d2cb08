"""Arrays too large to hold, of which any box is read or computed when it is asked for."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import product
from numbers import Integral
from typing import Any, cast

import numpy as np

from ..core.lazy import computed, lazy_array
from .image import Box

_CACHED_BYTES = 2**25  # of each `cached` array


@dataclass(frozen=True, eq=False)
class BoxArray:
    """``read`` gives the values in a box. Whole numbers and slices of adjacent indices can index it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self.read(whole(self.shape)) if self.size else np.empty(self.shape)
        return np.asarray(values, dtype or self.dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self.view(index))

    def view(self, index: Any) -> "BoxArray":
        """A part of it, still unread. Any other kind of index raises a `TypeError`."""
        return view_of(self, index)

    def with_channel_axis(self) -> "BoxArray":
        """The array as the one channel of an image: of shape (1, *shape)."""
        return BoxArray((1, *self.shape), self.dtype, partial(_read_as_channel, self))

    def transpose(self, axes: Sequence[int]) -> "BoxArray":
        shape = tuple(self.shape[axis] for axis in axes)
        return BoxArray(shape, self.dtype, partial(_read_transposed, self, tuple(axes)))


def _read_as_channel(array: BoxArray, box: Box) -> np.ndarray:
    return array.read(box[1:])[None]


def _read_transposed(array: BoxArray, axes: tuple[int, ...], box: Box) -> np.ndarray:
    return array.read(tuple(box[place] for place in np.argsort(axes))).transpose(axes)


def view_of(array: Any, index: Any = ()) -> BoxArray:
    """`BoxArray.view` of anything that has a shape and a dtype, and that slices can index."""
    cuts = _cuts(index, len(array.shape))
    is_plain = [
        isinstance(cut, Integral) or (isinstance(cut, slice) and cut.step in (None, 1)) for cut in cuts
    ]
    if len(cuts) != len(array.shape) or not all(is_plain):
        raise TypeError(f"{index} is no box of an array of shape {array.shape}")
    picked = tuple(range(size)[cut] for size, cut in zip(array.shape, cuts, strict=True))
    shape = tuple(len(each) for each in picked if isinstance(each, range))
    return BoxArray(shape, np.dtype(array.dtype), partial(_read_view, array, picked))


def _cuts(index: Any, ndim: int) -> list[Any]:
    """An index with an entry for each axis."""
    cuts = list(index) if isinstance(index, tuple) else [index]
    at = next((place for place, cut in enumerate(cuts) if cut is Ellipsis), len(cuts))
    cuts[at : at + 1] = [slice(None)] * (ndim - len(cuts) + (at < len(cuts)))
    return cuts


def _read_view(array: Any, picked: tuple[range | int, ...], box: Box) -> np.ndarray:
    cuts = iter(box)
    ranges = [each[next(cuts)] if isinstance(each, range) else range(each, each + 1) for each in picked]
    inner = tuple(slice(each.start, each.stop) for each in ranges)
    values = array.read(inner) if isinstance(array, BoxArray) else computed(array[inner])
    return values.reshape(shape_of(box))


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(cells.stop - cells.start for cells in box)


def boxes(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Box]:
    """Boxes of these ``sides``, but for the last along each axis, which hold each pixel once."""
    cuts = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return product(*cuts)


def joined_channels(arrays: Sequence[Any]) -> Any:
    """`numpy.concatenate` along the first axis. It is lazy if an array is."""
    if not any(isinstance(each, BoxArray) for each in arrays):
        return np.concatenate(arrays)

    def read(box: Box) -> np.ndarray:
        return np.concatenate([each[:, *box[1:]] for each in arrays])[box[0]]

    return BoxArray((sum(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype, read)


def cached(array: BoxArray, sides: Sequence[int]) -> BoxArray:
    """The same array, read in whole tiles of these ``sides``. It keeps those that were used last."""
    return BoxArray(array.shape, array.dtype, _Tiles(array, tuple(sides)))


class _Tiles:
    def __init__(self, array: BoxArray, sides: tuple[int, ...]) -> None:
        self._array, self._sides = array, sides
        size = int(np.minimum(sides, array.shape).prod()) * array.dtype.itemsize
        self._tile = lru_cache(max(_CACHED_BYTES // size, 4))(self._read)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Tiles, (self._array, self._sides)

    def _read(self, corner: tuple[int, ...]) -> np.ndarray:
        return self._array[tuple(slice(low, low + n) for low, n in zip(corner, self._sides, strict=True))]

    def __call__(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self._array.dtype)
        start, stop = np.array([(cells.start, cells.stop) for cells in box]).T
        for corner in product(*map(range, start - start % self._sides, stop, self._sides)):
            low, high = np.maximum(start, corner), np.minimum(stop, np.add(corner, self._sides))
            within = tuple(map(slice, low - corner, high - corner))
            values[tuple(map(slice, low - start, high - start))] = self._tile(corner)[within]
        return values


def as_dask(array: BoxArray, sides: Sequence[int]) -> Any:
    """A `lazy_array` in chunks of these ``sides``. A slice of it reads that box, and no whole chunks."""
    sides = tuple(max(min(side, size), 1) for side, size in zip(sides, array.shape, strict=True))
    chunks = tuple(
        (side,) * (size // side) + (size % side,) * bool(size % side)
        for side, size in zip(sides, array.shape, strict=True)
    )
    plain = lazy_array(_Chunks(array, sides), chunks, array.dtype)
    lazy = _box_type(cast(Any, type(plain))).of(plain)
    lazy._made_from = plain.name, array, sides
    return lazy


def source_of(array: Any) -> Any:
    """The `BoxArray` that `as_dask` was given, which is faster to read; or else the array itself."""
    made = getattr(array, "_made_from", None)
    return made[1] if made is not None and made[0] == array.name else array


@dataclass(frozen=True, eq=False)
class _Chunks:
    array: BoxArray
    sides: tuple[int, ...]

    def __call__(self, block_id: tuple[int, ...]) -> np.ndarray:
        return self.array[tuple(slice(k * n, (k + 1) * n) for k, n in zip(block_id, self.sides, strict=True))]

    def __dask_tokenize__(self) -> int:
        return id(self)  # or dask would pickle all that the array holds, for each slice


@cache
def _box_type(base: Any) -> Any:
    class BoxedArray(base):
        _made_from: tuple[str, BoxArray, tuple[int, ...]] | None = None

        def __getitem__(self, index: Any) -> Any:
            if self._made_from is None or (array := source_of(self)) is self:  # it was assigned to
                return super().__getitem__(index)
            try:
                part = array.view(index)
            except TypeError:
                return super().__getitem__(index)
            if not part.ndim or not part.size:
                return super().__getitem__(index)
            cuts = zip(self._made_from[2], _cuts(index, self.ndim), strict=True)
            return as_dask(part, [side for side, cut in cuts if isinstance(cut, slice)])

    return BoxedArray
