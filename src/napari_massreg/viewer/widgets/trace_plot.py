"""ΔF/F of a few labels through a series."""

from collections.abc import Sequence

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QRectF
from qtpy.QtGui import QPainter

from ...workflows.traces import Row
from ..views.registered import Registration
from .time_plot import TimePlot

_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#f0e442", "#cc79a7")  # of Okabe and Ito


class TracePlot(TimePlot):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(viewer)
        self.traces: dict[int, np.ndarray] = {}  # those that are drawn, by label
        self._title = ""
        self.setToolTip(
            "Select cells of the table to see their labels and their channel. Click to go to a frame."
        )
        viewer.dims.events.point.connect(self._follow_slider)

    def show_traces(self, rows: Sequence[Row], column: str, title: str, labels: Sequence[int]) -> None:
        """Draw the ``column`` of the first few of these ``labels``."""
        assert self.registration is not None
        count, self._title = self.registration.grid.frame_count, title
        self.traces = {label: np.full(count, np.nan) for label in labels[: len(_COLOURS)]}
        for row in rows:
            if row["label"] in self.traces and row[column] != "":
                self.traces[int(row["label"])][int(row["frame"])] = row[column]
        self.redraw()

    def draw(self, painter: QPainter, area: QRectF, registration: Registration) -> None:
        values = np.array(list(self.traces.values()))
        low, high = np.nanmin(values, initial=-0.05), np.nanmax(values, initial=0.05)
        key = [(f"label {label}", colour) for label, colour in zip(self.traces, _COLOURS, strict=False)]
        for trace, (_, colour) in zip(values, key, strict=True):
            self.draw_curve(painter, area, (trace - low) / (high - low), colour)
        self.draw_scale(painter, area, f"{high:.0%}", f"{low:.0%}")
        self.draw_key(painter, self._title, key)

    def _follow_slider(self, event: object) -> None:
        try:
            self.update()
        except RuntimeError:  # Qt has deleted a closed table
            self._viewer.dims.events.point.disconnect(self._follow_slider)
