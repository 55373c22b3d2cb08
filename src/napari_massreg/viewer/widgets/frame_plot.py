"""Each frame's mismatch and doubts. A click goes to the frame."""

import html
import math
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QToolTip, QWidget

from ...workflows.colours import BLUE, ORANGE
from ..views.figures import ending, mismatch_clause
from ..views.registered import DOUBTFUL, Registration
from .controls import theme_colour

_HEIGHT = 84
_FAILED = "#e5484d"
_BEFORE = "#80909090"


class FramePlot(QWidget):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self.registration: Registration | None = None
        self.setFixedHeight(_HEIGHT)
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def show_series(self, registration: Registration | None) -> None:
        self.registration = registration if registration is not None and registration.is_series else None
        self.setVisible(self.registration is not None)
        self.update()

    def column(self, time: int) -> QRectF:
        assert self.registration is not None
        area = self._area()
        width = area.width() / self.registration.grid.frame_count
        return QRectF(area.left() + time * width, area.top(), width, area.height())

    def described(self, time: int) -> str:
        assert self.registration is not None
        frame = self.registration.frames.get(time)
        if frame is None or frame.fit is None:
            return f"Frame {time}. " + self.registration.failures.get(
                time, "" if frame else "Not registered."
            )
        fit = frame.fit
        return " ".join([f"Frame {time}. {mismatch_clause(*fit.mismatch)}{ending(fit.flag)}.", *fit.doubts])

    def _area(self) -> QRectF:
        metrics = self.fontMetrics()
        return QRectF(self.rect()).adjusted(
            metrics.horizontalAdvance("100%") + 4, metrics.height() + 2, -1, -6
        )

    def _time_at(self, x: float) -> int:
        assert self.registration is not None
        count, area = self.registration.grid.frame_count, self._area()
        return min(max(int((x - area.left()) / area.width() * count), 0), count - 1)

    def mousePressEvent(self, event: Any) -> None:
        if self.registration is not None and (axis := self.registration.grid.time_axis) is not None:
            dims = self._viewer.dims
            step, origin = self.registration.grid.placement.matrix([axis], dims.units)[0]
            if axis >= -dims.ndim:
                dims.set_point(dims.ndim + axis, origin + step * self._time_at(event.pos().x()))

    mouseMoveEvent = mousePressEvent

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ToolTip and self.registration is not None:
            text = html.escape(self.described(self._time_at(event.pos().x())))
            QToolTip.showText(event.globalPos(), f"<p>{text}</p>", self)
            return True
        return super().event(event)

    def paintEvent(self, event: Any) -> None:
        if (registration := self.registration) is None:
            return
        painter, area, line = QPainter(self), self._area(), self.fontMetrics().height()
        painter.fillRect(area, theme_colour(self._viewer, "foreground"))
        fits = {time: frame.fit for time, frame in registration.frames.items() if frame.fit is not None}
        top = (
            max((value for fit in fits.values() for value in fit.mismatch if math.isfinite(value)), default=0)
            or 1.0
        )

        def bar(time: int, height: float, colour: str) -> None:
            column = self.column(time)
            gap = min(column.width() / 8, 2) * (column.width() > 3)
            rise = max(area.height() * height / top, 2) if math.isfinite(height) else 2
            painter.fillRect(
                QRectF(column.left() + gap, area.bottom() - rise, max(column.width() - 2 * gap, 1), rise),
                QColor(colour),
            )

        # The troubled frames last, so that a long series does not paint over them.
        for time, fit in sorted(fits.items(), key=lambda item: bool(item[1].flag)):
            bar(time, fit.mismatch[0], _BEFORE)
            bar(time, fit.mismatch[1], {"": BLUE, DOUBTFUL: ORANGE}.get(fit.flag, _FAILED))
        for time in registration.failures:
            bar(time, top, _FAILED)
        text, now = theme_colour(self._viewer, "text"), self.column(registration.time(self._viewer.dims))
        painter.fillRect(QRectF(now.left(), area.bottom() + 2, max(now.width(), 3), 3), text)
        painter.setPen(text)
        for label, y in (
            (f"{100 * top:.2g}%" if top < 0.1 else f"{top:.0%}", area.top()),
            ("0", area.bottom() - line),
        ):
            painter.drawText(QRectF(0, y, area.left() - 3, line), Qt.AlignmentFlag.AlignRight, label)
        x = 0.0
        key = (
            ("Mismatch", text),
            ("before", "#909090"),
            ("after", BLUE),
            ("doubtful", ORANGE),
            ("failed", _FAILED),
        )
        for word, colour in key:
            painter.setPen(QColor(colour))
            painter.drawText(QPointF(x, self.fontMetrics().ascent()), word)
            x += self.fontMetrics().horizontalAdvance(word) + 10
        painter.end()
