"""A fold, drawn as a folded sheet that is seen from the side."""

from itertools import pairwise
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen
from qtpy.QtWidgets import QWidget

from ...workflows.colours import FOLD, GRID
from .controls import theme_colour

_HEIGHT = 64
_CONTEXT = 1.5  # of the overlap's length, on each side of it


class FoldSketch(QWidget):
    """A line of the reference above, and beneath it where that line lands in the template."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self.landings = viewer, np.zeros(0)
        self.setFixedHeight(_HEIGHT)
        self.setToolTip("A line across this fold. It drops to a lower row wherever it turns back.")

    def show_section(self, landings: np.ndarray) -> None:
        """The stretch around the middle that turns back is kept, with what leads into it and out of it."""
        backwards, middle = np.diff(landings) <= 0, len(landings) // 2
        turns = np.flatnonzero(np.diff(backwards)) + 1
        ends = [0, *turns[turns <= middle]][-2:] + [*turns[turns > middle], len(landings) - 1][:2]
        first, last = ends[0], ends[-1]
        start, stop = max(e for e in ends if e <= middle), min(e for e in ends if e > middle)
        margin = _CONTEXT * abs(landings[start] - landings[stop])
        part = landings[first : last + 1]
        kept = np.flatnonzero((part >= landings[stop] - margin) & (part <= landings[start] + margin))
        self.landings = part[max(kept[0] - 1, 0) : kept[-1] + 2] if backwards[middle] else landings
        self.update()

    def paintEvent(self, event: Any) -> None:
        if len(self.landings) < 2:
            return
        painter, line = QPainter(self), self.fontMetrics().height()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        left = self.fontMetrics().horizontalAdvance("reference") + 12
        width, top = self.width() - left - 6, line + 12
        painter.setPen(theme_colour(self._viewer, "text"))
        painter.drawText(QRectF(0, 0, left, line), "reference")
        painter.drawText(QRectF(0, top, left, _HEIGHT - top), Qt.AlignmentFlag.AlignVCenter, "template")
        backwards = np.diff(self.landings) <= 0
        rows = np.concatenate([[0], np.cumsum(backwards)]) / max(backwards.sum(), 1)
        across = (self.landings - self.landings.min()) / (np.ptp(self.landings) or 1)
        evenly = np.linspace(0, 1, len(across))
        for xs, ys in ((evenly, np.full(len(evenly), line / 2)), (across, top + rows * (_HEIGHT - top - 6))):
            points = [QPointF(left + width * x, y) for x, y in zip(xs, ys, strict=True)]
            for is_back, (start, end) in zip(backwards, pairwise(points), strict=True):
                painter.setPen(QPen(QColor(FOLD if is_back else GRID), 3, cap=Qt.PenCapStyle.RoundCap))
                painter.drawLine(start, end)
        painter.end()
