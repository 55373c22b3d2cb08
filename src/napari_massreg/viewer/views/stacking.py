"""Which layer lies over which, while the layer list is shuffled to fill napari's boxes."""

import weakref
from typing import Any

from napari.components import LayerList
from napari.layers import Layer


class Stacking:
    """It follows the layers that anyone adds or moves, but not its own `reorder`."""

    def __init__(self, layers: LayerList) -> None:
        self._layers: Any = weakref.proxy(layers)
        self._is_reordering = False
        self._heights: weakref.WeakKeyDictionary[Layer, int] = weakref.WeakKeyDictionary()
        self.take_from_list()
        layers.events.inserted.connect(self._follow)
        layers.events.moved.connect(self._follow)

    def height(self, layer: Layer) -> int:
        return self._heights[layer]

    def take_from_list(self) -> None:
        self._heights = weakref.WeakKeyDictionary({layer: index for index, layer in enumerate(self._layers)})

    def reorder(self, order: list[Layer]) -> bool:
        """Move one layer towards this order of the list. It is False if the list has that order already."""
        layers = list(self._layers)
        if layers == order:
            return False
        place, layer = next((i, one) for i, one in reversed(list(enumerate(order))) if layers[i] is not one)
        selected, self._is_reordering = set(self._layers.selection), True
        try:
            self._layers.move(layers.index(layer), place + 1)
        finally:
            self._is_reordering = False
        if set(self._layers.selection) != selected:
            self._layers.selection = selected
        return True

    def _follow(self, event: Any) -> None:
        """A layer that is added or moved up goes to the top, and one that is moved down to the bottom."""
        if not self._is_reordering:
            heights, sinks = (
                [0, *self._heights.values()],
                getattr(event, "new_index", event.index) < event.index,
            )
            self._heights[event.value] = min(heights) - 1 if sinks else max(heights) + 1
