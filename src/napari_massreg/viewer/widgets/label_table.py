"""The table of labels."""

import html
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QAbstractTableModel, QModelIndex, QSize, Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QTableView, QVBoxLayout, QWidget

from ...workflows.measure import Row, heading, write_csv
from ..views.registered import Registration
from .controls import SPACING, ask_to_save
from .trace_plot import TracePlot

TITLE = "Labels (MassReg)"

_ROWS_SIZED_BY = 20
_HEIGHT, _LEAST_HEIGHT = 160, 100


class _RowModel(QAbstractTableModel):
    def __init__(self, rows: list[Row], ndim: int, parent: QWidget) -> None:
        super().__init__(parent)
        self._rows, self._names = rows, list(rows[0])
        self._headings = [heading(name, ndim) for name in self._names]

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._rows)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._names)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        value = self._rows[index.row()].get(self._names[index.column()], "")
        if role == Qt.ItemDataRole.TextAlignmentRole and not isinstance(value, str):
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role == Qt.ItemDataRole.DisplayRole:
            return f"{value:.5g}" if isinstance(value, float) else str(value)
        return None

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        title, meaning = self._headings[section]
        if role == Qt.ItemDataRole.ToolTipRole:
            return f"<p>{html.escape(f'{meaning} Its name in the CSV file is {self._names[section]}.')}</p>"
        return title.replace(" (", "\n(", 1) if role == Qt.ItemDataRole.DisplayRole else None


class LabelTable(QWidget):
    """For a series, the labels' traces are drawn beside the table."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self.plot = TracePlot(viewer)
        self.view, self.caption, self.save_button = QTableView(), QLabel(), QPushButton("Save CSV…")
        self.caption.setTextFormat(Qt.TextFormat.PlainText)
        self.caption.setWordWrap(True)
        self.save_button.setToolTip("Save the table, with every digit.")
        self.save_button.clicked.connect(self._ask_to_save)
        side, top = self.view.verticalHeader(), self.view.horizontalHeader()
        assert side is not None
        assert top is not None
        side.hide()
        side.setMinimumSectionSize(self.fontMetrics().height())
        side.setDefaultSectionSize(self.fontMetrics().height() + 4)
        top.setResizeContentsPrecision(_ROWS_SIZED_BY)
        header, layout = QHBoxLayout(), QVBoxLayout(self)
        header.addWidget(self.caption, 1)
        header.addWidget(self.save_button)
        layout.addLayout(header)
        body = QHBoxLayout()
        for part in (self.view, self.plot):
            body.addWidget(part, 1)
        layout.addLayout(body)
        layout.setContentsMargins(*[SPACING] * 4)
        self.setMinimumHeight(_LEAST_HEIGHT)

    def sizeHint(self) -> QSize:
        return QSize(super().sizeHint().width(), _HEIGHT)

    def show_rows(self, rows: list[Row], caption: str, registration: Registration) -> None:
        self.rows, earlier = rows, self.view.model()
        self.caption.setText(caption)
        self.view.setModel(_RowModel(rows, len(registration.grid.shape), self))
        self.view.resizeColumnsToContents()
        if earlier is not None:
            earlier.deleteLater()
        self.plot.show_series(registration if self._trace_columns() else None)
        self._draw_traces()
        if selection := self.view.selectionModel():
            selection.selectionChanged.connect(self._draw_traces)

    def _trace_columns(self) -> list[str]:
        return [name for name in self.rows[0] if name.partition(" (")[0] == "dff"]

    def _draw_traces(self) -> None:
        """Those of the selected labels and channel, or else of the first ones."""
        if self.plot.registration is None:
            return
        cells, names, columns = self.view.selectedIndexes(), list(self.rows[0]), self._trace_columns()
        channels = {names[cell.column()].partition(" (")[2] for cell in cells}
        column = next((name for name in columns if name.partition(" (")[2] in channels), columns[0])
        rows = [self.rows[cell.row()] for cell in cells] or self.rows
        labels = list(dict.fromkeys(int(row["label"]) for row in rows))
        self.plot.show_traces(self.rows, column, heading(column, 2)[0], labels)

    def save(self, path: str | Path) -> None:
        try:
            write_csv(path, self.rows)
        except OSError as error:
            self.caption.setText(f"Cannot write {path}: {error.strerror or error}. Choose another folder.")
        else:
            self.caption.setText(f"Saved {Path(path).name}.")

    def _ask_to_save(self) -> None:
        if path := ask_to_save(self, "Save the table", {"Tables (*.csv)": ".csv"}):
            self.save(path)
