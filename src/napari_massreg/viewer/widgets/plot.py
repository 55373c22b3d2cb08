"""Residual and energy for each iteration, with the pyramid's levels marked."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from ...result import Record
from ...workflows.colours import BLUE, ORANGE
from .controls import theme_colour

_HEIGHT = 100
_LEAST_RESIDUAL = 1e-16


class ConvergencePlot(QWidget):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self.records: list[Record] = []
        self.setFixedHeight(_HEIGHT)
        self.setToolTip("Residual (logarithmic, left) and elastic energy (right) at each iteration.")

    def clear(self) -> None:
        self.records = []
        self.update()

    def add(self, record: Record) -> None:
        # A plain record: a step would keep its iterate's arrays alive.
        self.records.append(Record(**{name: getattr(record, name) for name in Record.__dataclass_fields__}))
        self.update()

    def paintEvent(self, event: Any) -> None:
        records = [record for record in self.records if math.isfinite(record.residual + record.energy)]
        painter, line = QPainter(self), self.fontMetrics().height()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        margin = self.fontMetrics().horizontalAdvance("8.8e+08") + 4
        area = QRectF(self.rect()).adjusted(margin, line + 2, -margin, -line - 2)
        painter.fillRect(area, theme_colour(self._viewer, "foreground"))
        if records:
            self._draw_levels(painter, area, records)
            decades = [math.log10(max(record.residual, _LEAST_RESIDUAL)) for record in records]
            low, high = math.floor(min(decades)), math.floor(max(decades)) + 1
            heights = [(value - low) / (high - low) for value in decades]
            self._draw_curve(painter, area, heights, BLUE, ("residual", f"1e{high}", f"1e{low}"), left=True)
            most = max(record.energy for record in records) or 1.0
            heights = [record.energy / most for record in records]
            self._draw_curve(
                painter,
                area,
                heights,
                ORANGE,
                ("energy", f"{most:.0f}" if 10 <= most < 1e6 else f"{most:.2g}", "0"),
                left=False,
            )
        painter.end()

    def _draw_levels(self, painter: QPainter, area: QRectF, records: Sequence[Record]) -> None:
        text, left, line = theme_colour(self._viewer, "text"), area.left(), self.fontMetrics().height()
        for level, members in groupby(records, lambda record: record.level):
            width = area.width() * len(list(members)) / len(records)
            if left > area.left():
                painter.setPen(QPen(theme_colour(self._viewer, "secondary"), 1, Qt.PenStyle.DashLine))
                painter.drawLine(QPointF(left, area.top()), QPointF(left, area.bottom()))
            painter.setPen(text)
            for label in (f"level {level}", str(level)):
                if self.fontMetrics().horizontalAdvance(label) < width:
                    painter.drawText(
                        QRectF(left, area.bottom(), width, line + 2), Qt.AlignmentFlag.AlignCenter, label
                    )
                    break
            left += width
        title = QRectF(area.left(), 0, area.width(), line)
        painter.drawText(title, Qt.AlignmentFlag.AlignCenter, f"{len(records)} iterations")

    def _draw_curve(
        self,
        painter: QPainter,
        area: QRectF,
        heights: list[float],
        colour: str,
        labels: tuple[str, ...],
        *,
        left: bool,
    ) -> None:
        inner, line = area.adjusted(0, 3, 0, -3), self.fontMetrics().height()
        points = [
            QPointF(
                inner.left() + inner.width() * (i + 0.5) / len(heights),
                inner.bottom() - inner.height() * height,
            )
            for i, height in enumerate(heights)
        ]
        painter.setPen(QPen(QColor(colour), 1.5))
        painter.drawPolyline(QPolygonF(points))
        painter.drawEllipse(points[-1], 1.5, 1.5)
        start, side = (
            (0, Qt.AlignmentFlag.AlignRight) if left else (area.right() + 3, Qt.AlignmentFlag.AlignLeft)
        )
        for label, top in zip(labels, (0, area.top(), area.bottom() - line), strict=True):
            painter.drawText(QRectF(start, top, area.left() - 3, line), side, label)
