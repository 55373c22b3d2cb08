"""Show the layers that lie on the reference, those on the template, or several boxes side by side."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, Flag, IntEnum, auto
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from psygnal import Signal
from qtpy.QtCore import QTimer

from .boxes import LONGEST_STRIDE, best_shape, packed
from .captions import Captions
from .stacking import Stacking

_STEP_MILLISECONDS = 5
_GAP = 4  # between the boxes, in screen pixels


class Side(Flag):
    """The image on which a layer lies."""

    NEITHER = 0
    REFERENCE = 1
    TEMPLATE = 2
    BOTH = 3


class Part(IntEnum):
    """What a layer is to a run. Images are stacked in this order."""

    INPUT = 0
    RESULT = 1
    MAP = 2


class Layout(Enum):
    ALL = auto()  # three boxes: the warped template, the grid on the template, and the map
    REFERENCE = auto()
    TEMPLATE = auto()
    BOTH = auto()  # two boxes, one for each side
    INPUTS = auto()  # like BOTH, without what a run made

    @property
    def side(self) -> Side:
        return {Layout.REFERENCE: Side.REFERENCE, Layout.TEMPLATE: Side.TEMPLATE}.get(self, Side.BOTH)


class Sides:
    """One for each viewer. It neither hides the layers that were not assigned, nor shows what the user hid.

    A window catches up one change at a time, since each layer that appears may have shaders to compile.
    """

    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self.layout = weakref.proxy(viewer), Layout.REFERENCE
        self._sides: weakref.WeakKeyDictionary[Layer, Side] = weakref.WeakKeyDictionary()
        self._parts: weakref.WeakKeyDictionary[Layer, Part] = weakref.WeakKeyDictionary()
        self._held_back: weakref.WeakSet[Layer] = weakref.WeakSet()  # on, but not on screen
        self._asked_for: weakref.WeakSet[Layer] = weakref.WeakSet()  # held back, until the user showed them
        self._put_away: weakref.WeakSet[Layer] = weakref.WeakSet()  # hidden by `forget`
        self._newcomers: weakref.WeakSet[Layer] = weakref.WeakSet()  # added since the last step
        self._usual_grid: dict[str, Any] | None = None
        self._is_shuffled = False  # hidden layers were moved, to fill up boxes
        self._stacking, self.captions = Stacking(viewer.layers), Captions(viewer)
        self._then: Callable[[], object] | None = None
        self._has_window, self._timer = hasattr(viewer, "window"), QTimer()
        self._timer.setInterval(_STEP_MILLISECONDS)
        self._timer.timeout.connect(self._tick)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.moved):
            event.connect(self._follow_layers)
        events.inserted.connect(self._note_newcomer)
        for layer in viewer.layers:
            layer.events.visible.connect(self._follow_eye)
        viewer.canvas.grid.events.enabled.connect(self._follow_grid_button)

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def side_of(self, layer: Layer) -> Side | None:
        return self._sides.get(layer)

    def assign(self, layer: Layer, side: Side, part: Part = Part.INPUT) -> None:
        if (self._sides.get(layer), self._parts.get(layer)) != (side, part):
            self._sides[layer], self._parts[layer] = side, part
            if layer in self._put_away:
                self._put_away.discard(layer)
                self._held_back.add(layer)
            self._catch_up()

    def forget(self, layer: Layer) -> None:
        """Hide a layer, and leave it to the user until it is assigned again."""
        if self.is_on(layer):
            self._put_away.add(layer)
        self.switch(layer, False)
        del self._sides[layer], self._parts[layer]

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

    def show(self, layout: Layout, then: Callable[[], object] | None = None) -> None:
        """``then`` places the camera. By default, the images are fitted into boxes that change their size."""
        before, self.layout = self.layout, layout
        if layout is Layout.ALL and not self._is_shuffled:
            self._stacking.take_from_list()
            self._is_shuffled = True
        is_resized = layout is not before and Side.BOTH in (layout.side, before.side)
        self._then = then or (self.fit if is_resized else self._then)
        self._catch_up()
        if layout is not before:
            self.changed.emit()

    def reveal(self, side: Side) -> None:
        """Make sure that what a run made on this side is on screen."""
        if self.layout is Layout.INPUTS:
            self.show(Layout.BOTH)
        elif side not in self.layout.side:
            self.show(Layout.TEMPLATE if side is Side.TEMPLATE else Layout.REFERENCE)

    def fit(self) -> None:
        """Zoom so that no image is cropped."""
        framed = self._framed()
        has_all_axes = any(layer.ndim == self._viewer.dims.ndim for layer in framed)  # or napari fails
        self._viewer.fit_to_view(layers=framed if has_all_axes else None)

    def release(self) -> None:
        """Give the user's layers back as they were."""
        self._held_back |= self._put_away
        self._put_away.clear()
        self._sides.clear()
        self._parts.clear()
        self.show(Layout.REFERENCE)

    def _note_newcomer(self, event: Any) -> None:
        event.value.events.visible.connect(self._follow_eye)
        if self.layout is Layout.ALL:
            self._newcomers.add(event.value)

    def _follow_layers(self, event: Any) -> None:
        if self.layout.side is Side.BOTH:
            self._timer.start()  # the list must not change within its own event

    def _follow_eye(self, event: Any) -> None:
        if event.source.visible and event.source in self._held_back:
            self._held_back.discard(event.source)
            self._asked_for.add(event.source)
        if self.layout is Layout.ALL:
            self._timer.start()

    def _follow_grid_button(self, event: Any) -> None:
        if self.layout.side is Side.BOTH and not event.value:
            self.show(Layout.REFERENCE)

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
        layers = list(self._viewer.layers)
        if self.layout is Layout.ALL and any(map(self._is_new_image, layers)):
            self.show(Layout.REFERENCE)  # or it would open out of sight, under the warped template
            return True
        shown, order, stride = self._plan(layers)
        # When the canvas is split or joined, every shader on screen is compiled again.
        switches = (self._usual_grid is not None) != (self.layout.side is Side.BOTH)
        for layer in layers:
            if layer.visible and layer in self._sides and (switches or layer not in shown):
                self._held_back.add(layer)
                layer.visible = False
                return True
        if self._stacking.reorder(order) or self._set_grid(stride, order, shown):
            return True
        for layer in shown:
            if not layer.visible:
                self._held_back.discard(layer)
                layer.visible = True
                return True
        self._caption(order, shown, stride)
        self._is_shuffled = self.layout is Layout.ALL
        self._newcomers.clear()
        then, self._then = self._then, None
        if then is not None:
            then()
        return False

    def _is_new_image(self, layer: Layer) -> bool:
        return layer in self._newcomers and isinstance(layer, Image) and layer not in self._sides

    def _plan(self, layers: list[Layer]) -> tuple[list[Layer], list[Layer], int]:
        """The layers that are to be on screen, the order of all layers, and how many go into each box."""
        shown = [layer for layer in layers if self.is_on(layer) and self._belongs_on_screen(layer)]
        # The order must not depend on the list's own, or the two would chase each other.
        stacked = sorted(layers, key=self._depth) if self._is_shuffled else layers
        upper = [layer for layer in stacked if self._sides.get(layer) is Side.TEMPLATE]
        lower = [layer for layer in stacked if layer not in upper]
        upper.sort(key=lambda layer: not isinstance(layer, Image))
        if self.layout is Layout.ALL:
            maps = [layer for layer in lower if self._parts.get(layer) is Part.MAP]
            boxes = [[layer for layer in lower if layer not in maps], upper, maps]
            covered = self._covered([layer for layer in boxes[0] if layer in shown])
            for chosen in (shown, [layer for layer in shown if layer not in covered]):
                if (packing := packed(boxes, chosen)) is not None:
                    return chosen, *packing
        if self.layout.side is not Side.BOTH:  # the template's layers go where nothing covers them
            return (
                shown,
                layers if self.layout is Layout.REFERENCE and not self._is_shuffled else lower + upper,
                1,
            )
        first, second = (upper, lower) if len(upper) > len(lower) else (lower, upper)
        return shown, first + second, max(len(first), 1)

    def _belongs_on_screen(self, layer: Layer) -> bool:
        if self.layout is Layout.INPUTS and self._parts.get(layer, Part.INPUT) is not Part.INPUT:
            return False
        return bool(self._sides.get(layer, Side.BOTH) & self.layout.side)

    def _depth(self, layer: Layer) -> tuple[int, int]:
        """Lines, points and labels lie over the images, and an image that was just opened over all."""
        part = self._parts.get(layer, Part.INPUT) if isinstance(layer, Image) else len(Part)
        return len(Part) + 1 if self._is_new_image(layer) else part, self._stacking.height(layer)

    def _covered(self, box: list[Layer]) -> list[Layer]:
        """The reference's layers, if a warped image lies over them. Hidden, they can fill up another box."""
        images = [layer for layer in box if isinstance(layer, Image) and layer not in self._asked_for]
        if not any(self._parts.get(layer) is Part.RESULT for layer in images):
            return []
        return [layer for layer in images if self._parts.get(layer) is Part.INPUT]

    def _set_grid(self, stride: int, order: list[Layer], shown: list[Layer]) -> bool:
        grid, usual = self._viewer.canvas.grid, self._usual_grid
        if self.layout.side is not Side.BOTH:
            if usual is not None:
                self._usual_grid, grid.enabled = None, False
                _set(grid, usual)
            return usual is not None
        count = max(len({order.index(layer) // stride for layer in shown}), 2)
        shape = grid.shape
        if usual is None or self._then is not None or count > shape[0] * shape[1]:
            shape = self._shape_for(count) if self.layout is Layout.ALL else (1, 2)
        wanted = {"stride": min(stride, LONGEST_STRIDE), "shape": shape, "spacing": _GAP}
        present = {name: getattr(grid, name) for name in wanted}
        if usual is not None and present == wanted:
            return False
        if shape != grid.shape:
            self._then = self._then or self.fit
        self._usual_grid = usual or present
        _set(grid, wanted | {"enabled": True})
        return True

    def _shape_for(self, count: int) -> tuple[int, int]:
        dims, framed = self._viewer.dims, self._framed()
        if not framed or dims.ndisplay == 3:
            return best_shape(count, self._viewer.canvas.size, (1, 1))
        low, high = self._viewer.layers.get_extent(framed).world
        sizes = [(high - low)[max(axis - dims.ndim, -len(low))] for axis in dims.displayed]
        return best_shape(count, self._viewer.canvas.size, sizes)

    def _framed(self) -> list[Layer]:
        """The images that the camera is fitted to: the results, since a template may be far larger."""
        images = [one for one in self._viewer.layers if isinstance(one, Image) and self.is_on(one)]
        images = [one for one in images if self._belongs_on_screen(one)]
        return [one for one in images if self._parts.get(one, Part.INPUT) is not Part.INPUT] or images

    def _caption(self, order: list[Layer], shown: list[Layer], stride: int) -> None:
        """Name each box after the topmost image or grid that a run made in it, or else after its input."""
        named = {}
        for layer in sorted(
            shown, key=lambda one: (self._parts.get(one) is not Part.INPUT, order.index(one))
        ):
            is_grid = (self._sides.get(layer), self._parts.get(layer)) == (Side.TEMPLATE, Part.RESULT)
            if (
                self.layout.side is Side.BOTH
                and layer in self._sides
                and (is_grid or isinstance(layer, Image))
            ):
                named[order.index(layer) // stride] = layer
        self.captions.show(list(named.values()))


def _set(model: Any, values: dict[str, Any]) -> None:
    """One by one, since napari's canvas does not follow a model's ``update``."""
    for name, value in values.items():
        setattr(model, name, value)


_sides: "weakref.WeakKeyDictionary[ViewerModel, Sides]" = weakref.WeakKeyDictionary()


def sides_in(viewer: ViewerModel) -> Sides:
    if viewer not in _sides:
        _sides[viewer] = Sides(viewer)
    return _sides[viewer]
