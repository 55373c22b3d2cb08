"""A deformation's warps and maps as dask arrays, which are computed window by window."""

from functools import partial
from typing import Any

import numpy as np

from ..core.lazy import lazy_windows
from ..core.window import tile_shape
from ..errors import InputError
from .checks import checked_kind
from .field import Block
from .mapping import Deformation
from .windows import cells_in, displacement_in, strain_in, warp_in

_TILE_PIXELS = 2**18


def lazy_warp(deformation: Deformation, array: Any, kind: str = "density") -> Any:
    """`warp_in` for every window. ``array`` has the shape (..., *shape), and may be lazy."""
    ndim = len(deformation.shape)
    if tuple(array.shape[-ndim:]) != deformation.shape:
        raise InputError(f"The array has shape {array.shape}, but the deformation has {deformation.shape}.")
    dtype = array.dtype if checked_kind(kind) == "labels" else np.float64
    return _lazy(deformation, partial(warp_in, deformation, array, kind=kind), array.shape[:-ndim], dtype)


def lazy_map(deformation: Deformation, name: str) -> Any:
    """The attribute "displacement", "jacobian", "folded" or "strain" of a deformation."""
    ndim = len(deformation.shape)
    maps: dict[str, tuple[Any, tuple[int, ...], type]] = {
        "displacement": (displacement_in, (ndim,), float),
        "jacobian": (partial(_of_cells, 0), (), float),
        "folded": (partial(_of_cells, 1), (), bool),
        "strain": (strain_in, (ndim, ndim), float),
    }
    function, leading, dtype = maps[name]
    return _lazy(deformation, partial(function, deformation), leading, dtype)


def _of_cells(which: int, deformation: Deformation, window: Block) -> np.ndarray:
    return cells_in(deformation, window)[which]


def _lazy(deformation: Deformation, read: Any, leading: tuple[int, ...], dtype: Any) -> Any:
    shape = deformation.shape
    return lazy_windows(read, tuple(leading), shape, tile_shape(shape, _TILE_PIXELS, True), dtype)
