"""Dask arrays that are computed in this process, even while a ``distributed.Client`` is alive.

A client makes itself dask's default scheduler. Our arrays read this machine's files and memory, which its
workers may not see, and sending each slice there and back would only be slow.
"""

from collections.abc import Callable
from functools import cache
from typing import Any
from uuid import uuid4

import numpy as np

_PREFIX = "massreg-"
_HERE = "threads"


def lazy_array(block: Callable[..., np.ndarray], chunks: tuple[tuple[int, ...], ...], dtype: Any) -> Any:
    """A dask array whose blocks are ``block(block_id=...)``. It and its slices are computed here."""
    import dask.array

    meta = np.empty((0,) * len(chunks), dtype)
    name = _PREFIX + uuid4().hex  # napari caches a dask array's slices by its name
    return _local_type().of(dask.array.map_blocks(block, chunks=chunks, meta=meta, name=name))


def computed(array: Any) -> np.ndarray:
    """Any array's values. One that is made from a `lazy_array`, however, is computed here."""
    layers = getattr(getattr(array, "dask", None), "layers", ())
    is_ours = any(str(name).startswith(_PREFIX) for name in layers)
    return np.asarray(array.compute(scheduler=_HERE) if is_ours else array)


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
