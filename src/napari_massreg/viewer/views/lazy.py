"""A stack whose frames are made when napari asks for them."""

from collections.abc import Callable
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np


def lazy_stack(shape: tuple[int, ...], frame: Callable[[int], np.ndarray]) -> Any:
    """Call it in a worker: dask's first computation imports for a second, and this is it."""
    dask.array.zeros(1).compute()
    return dask.array.map_blocks(
        lambda block_id: frame(block_id[0])[None],
        chunks=((1,) * shape[0], *((size,) for size in shape[1:])),
        meta=np.empty((0,) * len(shape)),
        name=f"massreg-{uuid4().hex}",  # napari caches a dask array's frames by its name
    )
