"""Write and open multiscale OME-Zarr, version 0.4, tile by tile."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import lazy_windows, read_window
from ..core.window import Window, tile_shape
from . import limits

_SHORTEST_HALVED = 64
_TILES_AT_TOP = 0.25  # the coarsest level has at most this share of a tile's pixels


@dataclass(frozen=True, eq=False)
class Store:
    """A Zarr array of the shape (*leading, *grid). It is opened for each use, so it can go to a worker.

    Each file is replaced in one step, and windows that cut no chunk can be written at the same time.
    """

    path: Path

    @classmethod
    def made(cls, path: Path, shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> "Store":
        """The array at ``path``, which is created if it is missing. Leading axes get chunks of 1."""
        import zarr
        from numcodecs import Blosc

        if not (path / ".zarray").exists():
            zarr.create_array(
                path,
                shape=tuple(shape),
                chunks=(1,) * (len(shape) - len(chunks)) + tuple(chunks),
                dtype=dtype,
                zarr_format=2,
                compressors=Blosc("lz4", 1, Blosc.SHUFFLE),
                chunk_key_encoding={"name": "v2", "separator": "/"},
                overwrite=True,
            )
        return cls(path)

    def array(self) -> Any:
        import zarr

        return zarr.open_array(self.path, mode="r", zarr_format=2)

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(read_window(self.array(), window))

    def write(self, window: Window, values: np.ndarray) -> None:
        import zarr

        array: Any = zarr.open_array(self.path, mode="r+", zarr_format=2)
        array[(..., *window.slices)] = values


@dataclass(frozen=True)
class Multiscale:
    """An image and its halvings, in the folder ``path``. ``leading`` is (channels,) or empty."""

    path: Path
    leading: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]  # of each level's grid
    tile: tuple[int, ...]  # a window of this shape, at a multiple of it, cuts no chunk of any level

    @classmethod
    def made(
        cls, path: Path, leading: tuple[int, ...], shape: tuple[int, ...], dtype: Any, tile: tuple[int, ...]
    ) -> "Multiscale":
        """Create any missing array. Until `describe` is called, no program takes them for an image."""
        import zarr

        shapes, most = [shape], _TILES_AT_TOP * limits.LIMITS.tile[len(shape)]
        while math.prod(shapes[-1]) > most and max(shapes[-1]) > _SHORTEST_HALVED:
            shapes.append(tuple(-(-n // 2) if n > _SHORTEST_HALVED else n for n in shapes[-1]))
        zarr.open_group(path, mode="a", zarr_format=2)
        chunks = [
            side // 2 if side < n and side > _SHORTEST_HALVED else side
            for side, n in zip(tile, shape, strict=True)
        ]
        for number, each in enumerate(shapes):
            Store.made(path / str(number), (*leading, *each), np.minimum(chunks, each).tolist(), dtype)
        return cls(path, leading, tuple(shapes), tile)

    def level(self, number: int) -> Store:
        return Store(self.path / str(number))

    def tiles(self, number: int) -> list[Window]:
        """The windows in which a level is written. Those of coarser ones are chunks, which draw on more."""
        chunks = self.level(number).array().chunks[len(self.leading) :]
        return Window.tiles(self.shapes[number], chunks if number else self.tile)

    def halve(self, number: int, window: Window, kind: str = "mean") -> None:
        """Fill a window of a level from the finer one, with the "mean" or the "nearest" of its pixels."""
        finer = self.shapes[number - 1]
        steps = 1 + np.not_equal(finer, self.shapes[number])
        values = self.level(number - 1).read(
            Window.between(steps * window.start, steps * window.stop, finer).slices
        )
        for axis in np.flatnonzero(steps > 1) + len(self.leading):
            layers = np.moveaxis(values, axis, 0)
            halved = layers[::2]
            if kind == "mean":
                halved = halved.astype(np.promote_types(layers.dtype, np.float32))
                halved[: len(layers) // 2] = halved[: len(layers) // 2] / 2 + layers[1::2] / 2
            values = np.moveaxis(halved, 0, axis)
        is_whole = self.level(number).array().dtype.kind in "biu" and kind == "mean"
        self.level(number).write(window, values.round() if is_whole else values)


def describe(
    path: Path, spacing: Sequence[float], origin: Sequence[float] | None = None, unit: str | None = None
) -> None:
    """Write the metadata that make the levels an image. ``origin`` is the first pixel's centre."""
    import zarr

    ndim, shapes = len(spacing), [store.array().shape for store in _levels(path)]
    channels = [{"name": "c", "type": "channel"}] * (len(shapes[0]) - ndim)
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"[-ndim:]]
    datasets, factors = [], np.ones(ndim)
    for number, shape in enumerate(shapes):
        factors *= 1 + np.not_equal(shape, shapes[max(number - 1, 0)])[-ndim:]
        shift = (factors - 1) / 2 * spacing + (0 if origin is None else origin)
        steps = [{"type": "scale", "scale": [1.0] * len(channels) + (factors * spacing).tolist()}]
        if number or origin is not None:
            steps.append({"type": "translation", "translation": [0.0] * len(channels) + shift.tolist()})
        datasets.append({"path": str(number), "coordinateTransformations": steps})
    multiscale: Any = {"version": "0.4", "axes": channels + axes, "datasets": datasets}
    zarr.open_group(path, mode="r+", zarr_format=2).attrs["multiscales"] = [multiscale]


def write_multiscale(path: Path, array: Any, spacing: Sequence[float], kind: str = "mean") -> Iterator[float]:
    """Write a lazy array of the shape grid or (channels, *grid). Yield the share done after each tile."""
    leading, shape = tuple(array.shape[: -len(spacing)]), tuple(array.shape[-len(spacing) :])
    image = Multiscale.made(path, leading, shape, array.dtype, tile_of(shape, math.prod(leading)))
    tiles = [(number, window) for number in range(len(image.shapes)) for window in image.tiles(number)]
    for done, (number, window) in enumerate(tiles, 1):
        if number:
            image.halve(number, window, kind)
        else:
            image.level(0).write(window, np.asarray(read_window(array, window.slices)))
        yield done / len(tiles)
    describe(path, spacing)


def open_multiscale(path: Path, holder: Any = None, dtype: Any = None) -> list[Any]:
    """The levels as dask arrays, from the finest. They keep ``holder`` alive, which may own the folder."""
    arrays = [store.array() for store in _levels(path)]
    dtype = dtype or arrays[0].dtype
    return [lazy_windows(_Reader(each, dtype, holder), (), each.shape, each.chunks, dtype) for each in arrays]


def tile_of(shape: tuple[int, ...], channels: int) -> tuple[int, ...]:
    """The shape of the windows that are read or written at once."""
    return tile_shape(shape, limits.per_channel(limits.LIMITS.tile, len(shape), channels), powers_of_two=True)


@dataclass(frozen=True, eq=False)
class _Reader:
    array: Any
    dtype: Any
    holder: Any

    def __call__(self, window: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[window], self.dtype)


def _levels(path: Path) -> list[Store]:
    return [Store(path / str(number)) for number in range(len(list(path.glob("*/.zarray"))))]
