"""The colour scale of the map that is on screen."""

from contextlib import suppress
from typing import Any

import numpy as np
from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QLinearGradient, QPainter
from qtpy.QtWidgets import QWidget

from ...workflows.colours import FOLD, MapScale
from ..views.colours import OWN_MAPS, colormap_of
from ..views.outputs import shown_map, tagged
from .controls import Text, holding, theme_colour

_BAR = 10
_STOPS = 33
_GROUND = "#404040"  # behind the clear part of a scale


class Legend(Container):
    """It takes the layer's own colours and limits, so it stays true when the user changes them."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self.title, self.bar = viewer, Text(), ColourBar(viewer)
        super().__init__(widgets=[self.title, holding(self.bar)], labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)

    def refresh(self, event: Any = None) -> None:
        for layer in (layer for layer, tag in tagged(self._viewer) if tag.scale is not None):
            for name in ("visible", "contrast_limits", "colormap", "metadata"):
                getattr(layer.events, name).connect(self.refresh)
        shown = shown_map(self._viewer)
        with suppress(RuntimeError):  # Qt has deleted a closed panel
            self.native.setVisible(bool(shown))
            if shown:
                layer, scale = shown
                self.title.say(scale.title)
                self.native.setToolTip(scale.meaning)
                self.bar.show_scale(layer, scale)


class ColourBar(QWidget):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self._colours, self._folds = viewer, np.zeros((2, 4)), False
        self.labels = ("", "", "")
        self.setFixedHeight(_BAR + self.fontMetrics().height() + 4)

    def show_scale(self, layer: Image, scale: MapScale) -> None:
        colormap = colormap_of(scale) if layer.colormap.name.startswith(OWN_MAPS) else layer.colormap
        self._colours, self._folds = colormap.map(np.linspace(0, 1, _STOPS)), scale.folds
        self.labels = scale.labels(layer.contrast_limits)
        self.update()

    def paintEvent(self, event: Any) -> None:
        painter, swatch = QPainter(self), self._folds * (self.fontMetrics().horizontalAdvance("fold") + 8)
        bar = QRectF(0, 0, self.width() - swatch - 12 * self._folds, _BAR)
        gradient = QLinearGradient(bar.topLeft(), bar.topRight())
        for position, colour in zip(np.linspace(0, 1, len(self._colours)), self._colours, strict=True):
            gradient.setColorAt(position, QColor.fromRgbF(*colour))
        fold = QRectF(self.width() - swatch, 0, swatch, _BAR)
        painter.fillRect(bar, QColor(_GROUND))
        painter.fillRect(bar, gradient)
        painter.fillRect(fold, QColor(FOLD))
        painter.setPen(theme_colour(self._viewer, "text"))
        align = Qt.AlignmentFlag
        sides = align.AlignLeft, align.AlignHCenter, align.AlignRight, align.AlignHCenter
        for area, side, text in zip(
            (bar, bar, bar, fold), sides, (*self.labels, "fold" * self._folds), strict=True
        ):
            painter.drawText(QRectF(area.left(), _BAR + 2, area.width(), self.height()), side, text)
        painter.end()
