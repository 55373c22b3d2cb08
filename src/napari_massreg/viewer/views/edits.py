"""Notice that the user has edited an output layer, so that no later result replaces it."""

import weakref
from typing import Any

import numpy as np
from napari.layers import Layer, Shapes

from ..layers.placement import Placement

_LARGEST_COPY = 2**26  # bytes

_as_made: "weakref.WeakKeyDictionary[Layer, tuple[Any, Placement]]" = weakref.WeakKeyDictionary()


def for_layer(data: Any, layer_type: str) -> Any:
    """What a layer gets of a result's array: a copy, or a view that cannot be written to if it is large.

    An edit then never changes the result itself, which the list of runs may show again.
    """
    if not isinstance(data, np.ndarray):
        return data
    if data.nbytes <= _LARGEST_COPY or layer_type != "image":
        return data.copy()
    view = data.view()
    view.flags.writeable = False
    return view


def remember(layer: Layer, data: Any) -> None:
    """Note how the plugin has left a layer. ``data`` is the result's array that it shows."""
    if isinstance(layer, Shapes):
        data = [path.copy() for path in layer.data]
    elif not (isinstance(layer.data, np.ndarray) and layer.data.flags.writeable):
        data = layer.data
    _as_made[layer] = data, Placement.of(layer)


def is_edited(layer: Layer) -> bool:
    """Whether its values or its place have changed since `remember`. Its look does not count."""
    if layer not in _as_made:
        return False
    data, placement = _as_made[layer]
    if not placement.agrees_with(Placement.of(layer), range(-min(layer.ndim, placement.ndim), 0)):
        return True
    if isinstance(layer, Shapes):
        return len(data) != len(layer.data) or not all(map(np.array_equal, data, layer.data))
    if layer.data is data:
        return False
    are_arrays = isinstance(data, np.ndarray) and isinstance(layer.data, np.ndarray)
    return not (are_arrays and np.array_equal(data, layer.data, equal_nan=True))
