"""Show the reference's frame, the template's, or both side by side, each with only its own layers."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from enum import Flag
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from psygnal import Signal
from qtpy.QtCore import QTimer

_LONGEST_STRIDE = 50  # napari's limit
_STEP_MILLISECONDS = 5


class Side(Flag):
    NEITHER = 0
    REFERENCE = 1
    TEMPLATE = 2
    BOTH = 3


class Sides:
    """One for each viewer. It leaves alone the layers that were not assigned, and those that the user hid.

    A window catches up one change at a time, since each layer that appears may have shaders to compile.
    """

    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self.shown = weakref.proxy(viewer), Side.REFERENCE
        self._sides: weakref.WeakKeyDictionary[Layer, Side] = weakref.WeakKeyDictionary()
        self._held_back: weakref.WeakSet[Layer] = weakref.WeakSet()  # on, but not on screen
        self._usual_grid: dict[str, Any] | None = None
        self._then: Callable[[], object] | None = None
        self._has_window, self._timer = hasattr(viewer, "window"), QTimer()
        self._timer.setInterval(_STEP_MILLISECONDS)
        self._timer.timeout.connect(self._tick)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._follow_layers)
        viewer.canvas.grid.events.enabled.connect(self._follow_grid_button)

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def side_of(self, layer: Layer) -> Side | None:
        return self._sides.get(layer)

    def assign(self, layer: Layer, side: Side) -> None:
        if self._sides.get(layer) is not side:
            self._sides[layer] = side
            self._catch_up()

    def is_on(self, layer: Layer) -> bool:
        """Whether the layer shows once its side does."""
        return bool(layer.visible) or layer in self._held_back

    def switch(self, layer: Layer, on: bool) -> None:
        if on and not self.is_on(layer):
            self._held_back.add(layer)
            self._catch_up()
        elif not on:
            self._held_back.discard(layer)
            if layer.visible:
                layer.visible = False

    def show(self, side: Side, then: Callable[[], object] | None = None) -> None:
        """``then`` may move the camera, which napari resets when it splits or joins the canvas."""
        before, self.shown, self._then = self.shown, side, then
        self._catch_up()
        if side is not before:
            self.changed.emit()

    def release(self) -> None:
        """Give the user's layers back as they were."""
        self._sides.clear()
        self.show(Side.REFERENCE)

    def _follow_layers(self, event: Any) -> None:
        if self.shown is Side.BOTH:
            self._timer.start()  # the list must not change within its own event

    def _catch_up(self) -> None:
        if self._has_window:
            self._timer.start()
        else:
            while self._step():
                pass

    def _tick(self) -> None:
        self._timer.stop()  # so that an error is raised once
        with suppress(ReferenceError):  # the viewer is gone
            if self._step():
                self._timer.start()

    def _step(self) -> bool:
        """Make one change, if there is any left."""
        layers, is_split = list(self._viewer.layers), self._usual_grid is not None
        switches = is_split != (self.shown is Side.BOTH)  # and every shader on screen is then compiled again
        for layer in layers:
            side = self._sides.get(layer)
            if layer.visible and side is not None and (switches or not side & self.shown):
                self._held_back.add(layer)
                layer.visible = False
                return True
        if self._reorder(layers) or self._set_grid(layers):
            return True
        for layer in layers:
            if layer in self._held_back and self._sides.get(layer, Side.BOTH) & self.shown:
                self._held_back.discard(layer)
                layer.visible = True
                return True
        then, self._then = self._then, None
        if then is not None:
            then()
        return False

    def _halves(self, layers: list[Layer]) -> tuple[list[Layer], list[Layer]]:
        """napari's grid puts ``stride`` layers in a row into each box, so the first half is the larger."""
        upper = [layer for layer in layers if self._sides.get(layer) is Side.TEMPLATE]
        lower = [layer for layer in layers if layer not in upper]
        upper.sort(key=lambda layer: not isinstance(layer, Image))
        return (upper, lower) if self.shown is Side.BOTH and len(upper) > len(lower) else (lower, upper)

    def _reorder(self, layers: list[Layer]) -> bool:
        """The template's layers go to the top, where nothing covers them."""
        lower, upper = self._halves(layers)
        if self.shown is Side.REFERENCE or layers == lower + upper:
            return False
        place, layer = next(
            (i, one) for i, one in reversed(list(enumerate(lower + upper))) if layers[i] is not one
        )
        own, selected = self._viewer.layers, set(self._viewer.layers.selection)
        own.move(layers.index(layer), place + 1)
        if set(own.selection) != selected:
            own.selection = selected
        return True

    def _set_grid(self, layers: list[Layer]) -> bool:
        grid, usual = self._viewer.canvas.grid, self._usual_grid
        if self.shown is Side.BOTH:
            stride = min(max(len(self._halves(layers)[0]), 1), _LONGEST_STRIDE)
            if usual is not None and grid.stride == stride:
                return False
            self._usual_grid = usual or {"stride": grid.stride, "shape": grid.shape}
            grid.stride, grid.shape, grid.enabled = stride, (1, 2), True
        elif usual is not None:
            self._usual_grid, grid.enabled = None, False
            grid.stride, grid.shape = usual["stride"], usual["shape"]
        return self.shown is Side.BOTH or usual is not None

    def _follow_grid_button(self, event: Any) -> None:
        if self.shown is Side.BOTH and not event.value:
            self.show(Side.REFERENCE)


_sides: "weakref.WeakKeyDictionary[ViewerModel, Sides]" = weakref.WeakKeyDictionary()


def sides_in(viewer: ViewerModel) -> Sides:
    if viewer not in _sides:
        _sides[viewer] = Sides(viewer)
    return _sides[viewer]
