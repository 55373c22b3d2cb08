"""Each frame's mismatch, or a movie's shift, and the frames that are doubtful or have failed."""

import html
import math
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QRectF
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QToolTip

from ...workflows.colours import BLUE, GRID, ORANGE
from ..views.figures import ending, mismatch_clause
from ..views.registered import DOUBTFUL, Registration
from .time_plot import TimePlot

_HEIGHT = 84
_FAILED = "#e5484d"
_BEFORE = "#80909090"
_AXES = {"z": "#c9a0ff", "y": BLUE, "x": GRID}
_TROUBLES = [("doubtful", ORANGE), ("failed", _FAILED)]


class FramePlot(TimePlot):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(viewer)
        self.setFixedHeight(_HEIGHT)

    def described(self, time: int) -> str:
        assert self.registration is not None
        frame, shifts = self.registration.frames.get(time), self.registration.shifts
        if frame is None or frame.fit is None:
            return f"Frame {time}. " + self.registration.failures.get(
                time, "" if frame else "Not registered."
            )
        fit = frame.fit
        figure = mismatch_clause(*fit.mismatch)
        if shifts is not None:
            figure = f"Shift ({', '.join(f'{shift:.2f}' for shift in shifts[time])}) px. "
        return " ".join([f"Frame {time}. {figure}{ending(fit.flag)}.", *fit.doubts])

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ToolTip and self.registration is not None:
            text = html.escape(self.described(self.time_at(event.pos().x())))
            QToolTip.showText(event.globalPos(), f"<p>{text}</p>", self)
            return True
        return super().event(event)

    def draw(self, painter: QPainter, area: QRectF, registration: Registration) -> None:
        if registration.shifts is None:
            self._draw_mismatch(painter, area, registration)
        else:
            self._draw_shifts(painter, area, registration, registration.shifts)

    def _draw_mismatch(self, painter: QPainter, area: QRectF, registration: Registration) -> None:
        fits = {time: frame.fit for time, frame in registration.frames.items() if frame.fit is not None}
        values = (value for fit in fits.values() for value in fit.mismatch if math.isfinite(value))
        top = max(values, default=0) or 1.0
        # The troubled frames last, so that a long series does not paint over them.
        for time, fit in sorted(fits.items(), key=lambda item: bool(item[1].flag)):
            self._bar(painter, time, fit.mismatch[0] / top, _BEFORE)
            self._bar(painter, time, fit.mismatch[1] / top, _colour_of(fit.flag))
        for time in registration.failures:
            self._bar(painter, time, 1, _FAILED)
        self.draw_scale(painter, area, f"{100 * top:.2g}%" if top < 0.1 else f"{top:.0%}", "0")
        self.draw_key(painter, "Mismatch", [("before", "#909090"), ("after", BLUE), *_TROUBLES])

    def _draw_shifts(
        self, painter: QPainter, area: QRectF, registration: Registration, shifts: np.ndarray
    ) -> None:
        for time, frame in registration.frames.items():
            if frame.fit is not None and frame.fit.flag:
                self._bar(painter, time, 1, _colour_of(frame.fit.flag))
        for time in registration.failures:
            self._bar(painter, time, 1, _FAILED)
        reach, key = (
            math.ceil(np.nanmax(np.abs(shifts), initial=0.5)),
            list(_AXES.items())[-shifts.shape[1] :],
        )
        for curve, (_, colour) in zip(shifts.T, key, strict=True):
            self.draw_curve(painter, area, (curve / reach + 1) / 2, colour)
        self.draw_scale(painter, area, str(reach), str(-reach))
        self.draw_key(painter, "Shift in px", [*key, *_TROUBLES])

    def _bar(self, painter: QPainter, time: int, height: float, colour: str) -> None:
        """``height`` is 1 for the whole plot's."""
        column = self.column(time)
        gap = min(column.width() / 8, 2) * (column.width() > 3)
        rise = max(column.height() * height, 2) if math.isfinite(height) else 2
        bar = QRectF(column.left() + gap, column.bottom() - rise, max(column.width() - 2 * gap, 1), rise)
        painter.fillRect(bar, QColor(colour))


def _colour_of(flag: str) -> str:
    return {"": BLUE, DOUBTFUL: ORANGE}.get(flag, _FAILED)
