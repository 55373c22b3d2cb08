"""Landmarks: pairs of points in two Points layers."""

from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Layer, Points
from psygnal import Signal
from qtpy.QtCore import QTimer

from ...errors import InputError
from ..layers.choice import PointSet
from ..layers.placement import Placement
from ..views.landmarks import landmark_style
from ..views.outputs import tag_of
from ..views.sides import Layout, Side, sides_in
from .controls import Menu, button, named, set_shown
from .landmark_table import LandmarkTable, pairs_on

_SIDES = {"reference": Side.REFERENCE, "template": Side.TEMPLATE}


class LandmarkForm:
    moved = Signal()  # the layers hold other pairs than before

    def __init__(self, viewer: ViewerModel, images: Container) -> None:
        self._viewer, self._images, self._seen = viewer, images, b""
        self._action = ""  # napari's word for what last happened to the points
        self.reference, self.template = self.menus = [
            Menu(
                label=f"{short} points",
                tooltip=f"Landmarks in the {part}. The n-th points of the two layers are a pair.",
            )
            for short, part in (("Ref.", "reference"), ("Templ.", "template"))
        ]
        self.add_button = button(
            "Add landmarks",
            "Show the two images side by side, to click pairs of points in them.",
            self._add_layers,
        )
        self.table = LandmarkTable(viewer, lambda: self.layers)
        for menu in self.menus:
            menu.changed.connect(self._follow)

    @property
    def layers(self) -> list[Points]:
        return [menu.value for menu in self.menus if menu.value is not None]

    @property
    def is_dragged(self) -> bool:
        return self._action == "changing"

    def refresh(self) -> None:
        points = [layer for layer in self._viewer.layers if isinstance(layer, Points) and not tag_of(layer)]
        for menu in self.menus:
            menu.offer([("none", None), *named(points)])
            set_shown(menu, bool(points))
        self.table.refresh()

    def chosen(self) -> tuple[PointSet, PointSet] | None:
        if not self.layers:
            return None
        if len(self.layers) == 1 or self.layers[0] is self.layers[1]:
            raise InputError("Landmarks need two Points layers, one for each image. Choose both, or none.")
        off = np.flatnonzero(~pairs_on(self.layers))
        fixed, moving = (
            PointSet(layer.name, np.delete(layer.data, off, axis=0), Placement.of(layer))
            for layer in self.layers
        )
        return fixed, moving

    def _add_layers(self) -> None:
        images, sides = [self._images[part].value for part in _SIDES], sides_in(self._viewer)
        if None in images:
            return
        for (part, side), image, menu in zip(_SIDES.items(), images, self.menus, strict=True):
            if menu.value is None:
                layer = self._new_layer(f"{part} landmarks", image)
                self.refresh()
                menu.value = layer
            sides.assign(image, side)
            sides.assign(menu.value, side)
        sides.show(Layout.INPUTS, sides.fit)
        self._click_into(self.reference.value)

    def _new_layer(self, name: str, image: Layer) -> Points:
        style = landmark_style(image.level_shapes[0][: image.ndim])
        layer = Points(ndim=image.ndim, name=name, **style, **Placement.of(image).keywords())
        layer.current_size = style["size"]
        return self._viewer.add_layer(layer)

    def _click_into(self, layer: Points) -> None:
        self._viewer.layers.selection.active = layer
        layer.mode = "add"

    def _follow(self) -> None:
        for layer in self.layers:
            layer.events.data.connect(self._take_turns)
            layer.events.set_data.connect(self._compare)  # napari holds back `data` until a drag ends
        self._compare()

    def _take_turns(self, event: Any) -> None:
        """After a click in one image, the next goes to the other."""
        self._action = event.action
        if event.action == "added" and len(self.layers) == 2 and event.source in self.layers:
            other = self.layers[1 - self.layers.index(event.source)]
            if event.source.mode == "add":
                QTimer.singleShot(0, partial(self._click_into, other))
        self._compare()

    def _compare(self, event: Any = None) -> None:
        layers = self.layers
        are_on = pairs_on(layers)
        if len(layers) == 2 and len(layers[0].data) == len(layers[1].data):
            state = are_on.tobytes() + b"".join(np.asarray(layer.data, float).tobytes() for layer in layers)
            before, self._seen = self._seen, state
            if before != state:
                self.table.refresh()
                self.moved.emit()
        for layer in layers if self._action not in ("adding", "removing") else ():
            _number(layer, are_on)


def _number(layer: Points, are_on: np.ndarray) -> None:
    """Count the pairs that are switched on, as a doubt about one does."""
    numbers = np.cumsum(np.pad(are_on, (0, len(layer.data) - len(are_on)), constant_values=True))
    if list(layer.features) == ["pair"] and not np.array_equal(layer.features["pair"], numbers):
        layer.features = {"pair": numbers}
