"""A stack whose frames are made when napari asks for them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.lazy import lazy_array

# napari would keep every view that it has shown, in up to a quarter of the machine's memory.
MULTISCALE = {"multiscale": True, "cache": False}


def lazy_stack(shape: tuple[int, ...], frame: Callable[[int], np.ndarray], dtype: Any = float) -> Any:
    """Call it in a worker: dask's first computation imports for a second, and this is it."""
    lazy_array(lambda block_id: np.zeros(1), ((1,),), float).compute()
    chunks = ((1,) * shape[0], *((size,) for size in shape[1:]))
    return lazy_array(lambda block_id: np.asarray(frame(block_id[0]), dtype)[None], chunks, dtype)
