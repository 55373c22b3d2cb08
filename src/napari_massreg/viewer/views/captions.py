"""The name in the corner of each box of the canvas.

They are Qt's labels: napari's own text takes over a second to draw the first time without a graphics card.
"""

import weakref
from contextlib import suppress
from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from .canvas import canvas_widget

_MARGIN = 6
_STYLE = "color: white; background: rgba(0, 0, 0, 150); padding: 2px; font-size: 11pt;"


class Captions:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer: Any = weakref.proxy(viewer)
        self._layers: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._labels: list[QLabel] = []
        for event in (viewer.canvas.events.size, viewer.layers.events.renamed):
            event.connect(self._draw)

    def show(self, layers: list[Layer]) -> None:
        """Name the box of each of these layers after it."""
        self._layers = weakref.WeakSet(layers)
        self._draw()

    def places(self) -> list[tuple[str, float, float]]:
        """Each name, with the left and the top of its box as fractions of the canvas."""
        layers, grid = self._viewer.layers, self._viewer.canvas.grid
        rows, columns = grid.actual_shape(layers)
        boxes = [(one.name, *grid.position(i, layers)) for i, one in enumerate(layers) if one in self._layers]
        return [(name, column / columns, row / rows) for name, row, column in boxes if row >= 0]

    def _draw(self, event: Any = None) -> None:
        with suppress(ReferenceError, RuntimeError):  # the viewer or its window is gone
            if (canvas := canvas_widget(self._viewer)) is None:
                return
            places, columns = self.places(), self._viewer.canvas.grid.actual_shape(self._viewer.layers)[1]
            while len(self._labels) < len(places):
                self._labels.append(label := QLabel(canvas))
                label.setTextFormat(Qt.TextFormat.PlainText)
                label.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
                label.setStyleSheet(_STYLE)
                label.ensurePolished()
            for index, label in enumerate(self._labels):
                label.setVisible(index < len(places))
            for label, (name, left, top) in zip(self._labels, places, strict=False):
                room = canvas.width() // columns - 3 * _MARGIN
                label.setText(label.fontMetrics().elidedText(name, Qt.TextElideMode.ElideMiddle, room))
                label.adjustSize()
                label.move(int(left * canvas.width()) + _MARGIN, int(top * canvas.height()) + _MARGIN)
