"""Show the reference's frame, the template's, or both side by side, each with only its own layers."""

import weakref
from enum import Flag
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from psygnal import Signal
from qtpy.QtCore import QTimer

_LONGEST_STRIDE = 50  # napari's limit


class Side(Flag):
    NEITHER = 0
    REFERENCE = 1
    TEMPLATE = 2
    BOTH = 3


class Sides:
    """One for each viewer. It leaves alone the layers that were not assigned, and those that the user hid."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self.shown = weakref.proxy(viewer), Side.REFERENCE
        self._sides: weakref.WeakKeyDictionary[Layer, Side] = weakref.WeakKeyDictionary()
        self._hidden: weakref.WeakSet[Layer] = weakref.WeakSet()  # only because of their side
        self._usual_grid: dict[str, Any] | None = None
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._arrange)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._arrange_soon)
        viewer.canvas.grid.events.enabled.connect(self._follow_grid_button)

    def side_of(self, layer: Layer) -> Side | None:
        return self._sides.get(layer)

    def assign(self, layer: Layer, side: Side) -> None:
        if self._sides.get(layer) is not side:
            self._sides[layer] = side
            self.switch(layer, self.is_on(layer))
            self._arrange_soon()

    def is_on(self, layer: Layer) -> bool:
        """Whether the layer shows once its side does."""
        return bool(layer.visible) or layer in self._hidden

    def switch(self, layer: Layer, on: bool) -> None:
        visible = on and bool(self._sides.get(layer, Side.BOTH) & self.shown)
        if on and not visible:
            self._hidden.add(layer)
        else:
            self._hidden.discard(layer)
        if layer.visible != visible:
            layer.visible = visible

    def show(self, side: Side) -> None:
        if side is self.shown:
            return
        self.shown = side
        for layer in list(self._sides):
            self.switch(layer, self.is_on(layer))
        self._arrange()
        self.changed.emit()

    def release(self) -> None:
        """Give the user's layers back as they were."""
        self._sides.clear()
        for layer in list(self._hidden):
            self.switch(layer, True)
        self.show(Side.REFERENCE)

    def _arrange_soon(self, event: Any = None) -> None:
        if self.shown is not Side.REFERENCE:
            self._timer.start(0)

    def _arrange(self) -> None:
        """napari's grid has one camera for all its boxes, and puts ``stride`` layers in a row into each."""
        try:
            layers, grid = self._viewer.layers, self._viewer.canvas.grid
        except ReferenceError:
            return
        upper = [layer for layer in layers if self._sides.get(layer) is Side.TEMPLATE]
        lower = [layer for layer in layers if layer not in upper]
        upper.sort(key=lambda layer: not isinstance(layer, Image))
        if self.shown is Side.BOTH and len(upper) > len(lower):
            lower, upper = upper, lower
        if self.shown is not Side.REFERENCE:
            selected = set(layers.selection)
            for index, layer in enumerate(upper if list(layers) != lower + upper else []):
                if list(layers[len(layers) - index - 1 :]) != upper[: index + 1]:
                    layers.move(layers.index(layer), len(layers))
            if set(layers.selection) != selected:
                layers.selection = selected
        if self.shown is Side.BOTH:
            self._usual_grid = self._usual_grid or {"stride": grid.stride, "shape": grid.shape}
            grid.stride, grid.shape = min(max(len(lower), 1), _LONGEST_STRIDE), (1, 2)
            grid.enabled = True
        elif self._usual_grid is not None:
            usual, self._usual_grid, grid.enabled = self._usual_grid, None, False
            grid.stride, grid.shape = usual["stride"], usual["shape"]

    def _follow_grid_button(self, event: Any) -> None:
        if self.shown is Side.BOTH and not event.value:
            self.show(Side.REFERENCE)


_sides: "weakref.WeakKeyDictionary[ViewerModel, Sides]" = weakref.WeakKeyDictionary()


def sides_in(viewer: ViewerModel) -> Sides:
    if viewer not in _sides:
        _sides[viewer] = Sides(viewer)
    return _sides[viewer]
