"""The list of a panel's runs. A click shows one, and the last two that were shown can be flickered."""

import html
import math
from collections.abc import Callable, Sequence

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractItemView,
    QCheckBox,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from ...workflows.wording import percent
from ..history import Run, names_of
from ..views.figures import energy_words
from ..views.outputs import flagged

_COLUMNS = {
    "Run": "What sets the run apart from the others. Click to show it.",
    "Mism.": "Mismatch: how far the warped template still differs from the reference.",
    "Energy": "The elastic energy of the deformation.",
    "Ratio": "The least volume ratio: the strongest compression of any pixel.",
    "Folds": "The number of folded cells.",
}
_MOST_ROWS_SHOWN = 4
_FLICKER_MILLISECONDS = 600


class RunList(QWidget):
    """``show(run, is_flicker)`` puts a run on screen, and calls `mark` once it is there."""

    def __init__(self, show: Callable[[Run, bool], None]) -> None:
        super().__init__()
        self._show, self._runs = show, list[Run]()
        self._pair: list[Run] = []  # the last two that were shown; the one on screen is the second
        self.table, self.flicker = QTableWidget(0, len(_COLUMNS)), QCheckBox()
        self.flicker.setToolTip("Show this run and the one that you looked at before it, in turn.")
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._turn)
        self._build_table()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.table)
        layout.addWidget(self.flicker)
        self.table.itemSelectionChanged.connect(self._follow_selection)
        self.flicker.toggled.connect(lambda on: self._timer.start(0) if on else self._timer.stop())

    def _build_table(self) -> None:
        table = self.table
        for column, (title, tooltip) in enumerate(_COLUMNS.items()):
            table.setHorizontalHeaderItem(column, item := QTableWidgetItem(title))
            item.setToolTip(tooltip)
        top, side = table.horizontalHeader(), table.verticalHeader()
        assert top is not None
        assert side is not None
        top.setMinimumSectionSize(20)
        top.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        top.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        top.setHighlightSections(False)
        top.sectionResized.connect(self._fit_rows)
        side.hide()
        side.setMinimumSectionSize(self.fontMetrics().height())
        table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)

    def offer(self, runs: Sequence[Run]) -> None:
        self._runs, self._pair = list(runs), [run for run in self._pair if run in runs]
        table = self.table
        table.blockSignals(True)
        table.setRowCount(len(runs))
        for row, (run, name) in enumerate(zip(runs, names_of(runs), strict=True)):
            for column, text in enumerate(_cells(run, name)):
                table.setItem(row, column, item := QTableWidgetItem(text))
                item.setToolTip(f"<p>{html.escape(text)}</p>")
                if column:
                    item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        table.blockSignals(False)
        self._fit_rows()

    def _fit_rows(self) -> None:
        """Long names wrap. The table is as high as its last few rows."""
        table, top = self.table, self.table.horizontalHeader()
        table.resizeRowsToContents()
        rows = sum(map(table.rowHeight, range(table.rowCount())[-_MOST_ROWS_SHOWN:]))
        table.setFixedHeight((top.sizeHint().height() if top else 0) + rows + 2 * table.frameWidth())

    def mark(self, run: Run) -> None:
        """Highlight the run that is now on screen."""
        self._pair = [*(other for other in self._pair if other is not run), run][-2:]
        self.table.blockSignals(True)
        self.table.selectRow(self._runs.index(run))
        self.table.blockSignals(False)
        numbers = sorted(each.number for each in self._pair)
        self.flicker.setText(f"Flicker between runs {' and '.join(map(str, numbers))}")
        self.flicker.setVisible(len(numbers) == 2)
        if self.flicker.isChecked():
            self._timer.start(_FLICKER_MILLISECONDS)

    def _follow_selection(self) -> None:
        if items := self.table.selectedItems():
            self.flicker.setChecked(False)
            self._show(self._runs[items[0].row()], False)

    def _turn(self) -> None:
        if len(self._pair) == 2:
            self._show(self._pair[0], True)


def _cells(run: Run, name: str) -> list[str]:
    assert run.summary is not None
    figures = run.summary.figures

    def number(value: float, words: Callable[[float], str]) -> str:
        return words(value) if math.isfinite(value) else "–"

    flag = run.summary.registration.flag
    return [
        f"{run.number}. {'⚠ ' * bool(flag)}{flagged(name, flag)}",
        number(figures.mismatch, percent),
        number(figures.energy, energy_words),
        number(figures.least_volume_ratio, "{:.2g}".format),
        str(figures.folded_cells),
    ]
