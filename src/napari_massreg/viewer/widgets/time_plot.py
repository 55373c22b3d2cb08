"""What plots through time have in common: a mark at the displayed frame, and a click that goes to a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPixmap, QPolygonF
from qtpy.QtWidgets import QWidget

from ..views.registered import Registration
from .controls import theme_colour


class TimePlot(QWidget):
    """Subclasses `draw` the plot. It is drawn once, so that it costs nothing while a movie plays."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self.registration: Registration | None = None
        self._picture: QPixmap | None = None
        self._drawn_for: tuple[Any, ...] = ()
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def draw(self, painter: QPainter, area: QRectF, registration: Registration) -> None:
        """Paint the values into ``area``, and their scale and their key around it."""

    def show_series(self, registration: Registration | None) -> None:
        self.registration = registration if registration is not None and registration.is_series else None
        self.setVisible(self.registration is not None)
        self.redraw()

    def redraw(self) -> None:
        self._picture = None
        self.update()

    def column(self, time: int) -> QRectF:
        assert self.registration is not None
        area = self._area()
        width = area.width() / self.registration.grid.frame_count
        return QRectF(area.left() + time * width, area.top(), width, area.height())

    def time_at(self, x: float) -> int:
        assert self.registration is not None
        count, area = self.registration.grid.frame_count, self._area()
        return min(max(int((x - area.left()) / area.width() * count), 0), count - 1)

    def draw_curve(self, painter: QPainter, area: QRectF, heights: np.ndarray, colour: str) -> None:
        """``heights`` go from 0 at the bottom to 1 at the top. The curve has a gap where one is NaN."""
        painter.setPen(QColor(colour))
        xs = area.left() + (np.arange(len(heights)) + 0.5) * area.width() / len(heights)
        points = np.stack([xs, area.bottom() - heights * area.height()], axis=1)
        for piece in np.split(points, np.flatnonzero(np.isnan(heights))):
            painter.drawPolyline(QPolygonF([QPointF(*point) for point in piece[~np.isnan(piece[:, 1])]]))

    def draw_scale(self, painter: QPainter, area: QRectF, top: str, bottom: str) -> None:
        line = self.fontMetrics().height()
        painter.setPen(theme_colour(self._viewer, "text"))
        for label, y in ((top, area.top()), (bottom, area.bottom() - line)):
            painter.drawText(QRectF(0, y, area.left() - 3, line), Qt.AlignmentFlag.AlignRight, label)

    def draw_key(self, painter: QPainter, title: str, key: Sequence[tuple[str, str]]) -> None:
        x = 0.0
        for word, colour in ((title, theme_colour(self._viewer, "text")), *key):
            painter.setPen(QColor(colour))
            painter.drawText(QPointF(x, self.fontMetrics().ascent()), word)
            x += self.fontMetrics().horizontalAdvance(word) + 10

    def mousePressEvent(self, event: Any) -> None:
        if self.registration is not None and (axis := self.registration.grid.time_axis) is not None:
            dims = self._viewer.dims
            step, origin = self.registration.grid.placement.matrix([axis], dims.units)[0]
            if axis >= -dims.ndim:
                dims.set_point(dims.ndim + axis, origin + step * self.time_at(event.pos().x()))

    mouseMoveEvent = mousePressEvent

    def paintEvent(self, event: Any) -> None:
        if (registration := self.registration) is None:
            return
        area, ratio = self._area(), self.devicePixelRatioF()
        if self._picture is None or self._drawn_for != (self.size(), ratio, self._viewer.theme):
            self._drawn_for, self._picture = (
                (self.size(), ratio, self._viewer.theme),
                QPixmap(self.size() * ratio),
            )
            self._picture.setDevicePixelRatio(ratio)
            self._picture.fill(Qt.GlobalColor.transparent)
            painter = QPainter(self._picture)
            painter.setFont(self.font())
            painter.fillRect(area, theme_colour(self._viewer, "foreground"))
            self.draw(painter, area, registration)
            painter.end()
        painter, now = QPainter(self), self.column(registration.time(self._viewer.dims))
        painter.drawPixmap(0, 0, self._picture)
        mark = QRectF(now.left(), area.bottom() + 2, max(now.width(), 3), 3)
        painter.fillRect(mark, theme_colour(self._viewer, "text"))
        painter.end()

    def _area(self) -> QRectF:
        metrics = self.fontMetrics()
        return QRectF(self.rect()).adjusted(
            metrics.horizontalAdvance("-100%") + 4, metrics.height() + 2, -1, -6
        )
