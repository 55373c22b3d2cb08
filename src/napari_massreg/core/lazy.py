"""Dask arrays that are computed in this process, even while a ``distributed.Client`` is alive.

A client makes itself dask's default scheduler. Our arrays read this machine's files and memory, which its
workers may not see, and sending each slice there and back would only be slow.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

_PREFIX = "massreg-"
_HERE = "threads"


def lazy_array(
    block: Callable[..., np.ndarray],
    chunks: tuple[tuple[int, ...], ...],
    dtype: Any,
    folder: Path | None = None,
) -> Any:
    """A dask array whose blocks are ``block(block_id=...)``. It and its slices are computed here.

    ``folder`` is the one that it reads, which `reads_from` then knows.
    """
    import dask.array

    meta = np.empty((0,) * len(chunks), dtype)
    name = _prefix(folder) + uuid4().hex  # napari caches a dask array's slices by its name
    return _local_type().of(dask.array.map_blocks(block, chunks=chunks, meta=meta, name=name))


def computed(array: Any) -> np.ndarray:
    """Any array's values. One that is made from a `lazy_array`, however, is computed here."""
    return np.asarray(array.compute(scheduler=_HERE) if _has_layer(array, _PREFIX) else array)


def reads_from(array: Any, folder: Path) -> bool:
    """Whether an array is made from a `lazy_array` of this folder, and so is lost with it."""
    return _has_layer(array, _prefix(folder))


def _prefix(folder: Path | None) -> str:
    if folder is None:
        return _PREFIX
    return f"{_PREFIX}{blake2b(os.fsencode(os.path.realpath(folder)), digest_size=8).hexdigest()}-"


def _has_layer(array: Any, prefix: str) -> bool:
    return any(str(name).startswith(prefix) for name in getattr(getattr(array, "dask", None), "layers", ()))


def read_window(array: Any, window: tuple[slice, ...]) -> Any:
    """A window of an array's last axes. A dask array is computed in this thread, even on a worker."""
    part = array[(*[slice(None)] * (len(array.shape) - len(window)), *window)]
    if not hasattr(part, "__dask_graph__"):
        return part
    return part.compute() if is_on_cluster(part) else part.compute(scheduler="synchronous")


def is_on_cluster(array: Any) -> bool:
    """Whether a dask array was persisted on a cluster, so that only its client can compute it."""
    if "distributed" not in sys.modules or not hasattr(array, "__dask_graph__"):
        return False
    return bool(sys.modules["distributed"].futures_of(array))


def lazy_windows(
    read: Callable[[tuple[slice, ...]], np.ndarray],
    leading: tuple[int, ...],
    shape: tuple[int, ...],
    tile: tuple[int, ...],
    dtype: Any,
) -> Any:
    """A `lazy_array` of the shape (*leading, *shape), whose tiles are ``read(window)``."""
    chunks = [(n,) for n in leading] + [
        (step,) * (n // step) + (n % step,) * bool(n % step) for n, step in zip(shape, tile, strict=True)
    ]
    return lazy_array(_Tiles(read, shape, tile), tuple(chunks), dtype)


@dataclass(frozen=True, eq=False)
class _Tiles:
    read: Callable[[tuple[slice, ...]], np.ndarray]
    shape: tuple[int, ...]
    tile: tuple[int, ...]

    def __call__(self, block_id: tuple[int, ...]) -> np.ndarray:
        places = zip(block_id[-len(self.shape) :], self.tile, self.shape, strict=True)
        return self.read(tuple(slice(k * step, min((k + 1) * step, n)) for k, step, n in places))

    def __dask_tokenize__(self) -> int:
        return id(self)  # or dask would pickle all that `read` holds


@cache
def _local_type() -> Any:
    """Made on first use, since dask takes a second to import. It has no scheduler for a single array."""
    import dask.array

    class LocalArray(dask.array.Array):
        @classmethod
        def of(cls, array: Any) -> "LocalArray":
            return cls(array.dask, array.name, array.chunks, meta=array._meta)

        def __getitem__(self, index: Any) -> "LocalArray":
            return self.of(super().__getitem__(index))

        def transpose(self, *axes: Any) -> "LocalArray":
            return self.of(super().transpose(*axes))

        def compute(self, **settings: Any) -> Any:
            return super().compute(**{"scheduler": _HERE} | settings)

    return LocalArray
