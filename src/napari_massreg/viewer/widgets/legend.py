"""The Jacobian map's colour scale."""

from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QLinearGradient, QPainter
from qtpy.QtWidgets import QWidget

from ..views.colours import FOLD, JACOBIAN_STOPS
from .controls import theme_colour

MEANING = (
    "Orange, above 1: this tissue is larger in the template, and the warp squeezes it. "
    "Blue, below 1: it is smaller there, and the warp spreads it. "
    "The layer holds log₂, so a negative value is shrinkage, not a fold."
)
_BAR = 10


class Legend(QWidget):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self.limits = viewer, (-1.0, 1.0)
        self.setFixedHeight(_BAR + self.fontMetrics().height() + 4)

    def set_limits(self, low: float, high: float) -> None:
        """In octaves, like the layer's contrast limits."""
        self.limits = low, high
        self.update()

    def paintEvent(self, event: Any) -> None:
        painter, swatch = QPainter(self), self.fontMetrics().horizontalAdvance("fold") + 8
        bar = QRectF(0, 0, self.width() - swatch - 12, _BAR)
        gradient = QLinearGradient(bar.topLeft(), bar.topRight())
        for index, colour in enumerate(JACOBIAN_STOPS):
            gradient.setColorAt(index / (len(JACOBIAN_STOPS) - 1), QColor(colour))
        fold = QRectF(self.width() - swatch, 0, swatch, _BAR)
        painter.fillRect(bar, gradient)
        painter.fillRect(fold, QColor(FOLD))
        painter.setPen(theme_colour(self._viewer, "text"))
        low, high = self.limits
        align = Qt.AlignmentFlag
        for area, side, text in (
            (bar, align.AlignLeft, f"{2**low:.2g} shrinkage"),
            (bar, align.AlignHCenter, f"{2 ** ((low + high) / 2):.2g}"),
            (bar, align.AlignRight, f"growth {2**high:.3g}"),
            (fold, align.AlignHCenter, "fold"),
        ):
            painter.drawText(QRectF(area.left(), _BAR + 2, area.width(), self.height()), side, text)
        painter.end()
