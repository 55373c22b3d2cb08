"""The list of folds and extreme cells, with Next and Previous."""

from collections.abc import Callable, Sequence

import numpy as np
from magicgui.widgets import Container
from napari.components import ViewerModel
from qtpy.QtWidgets import QListWidget

from ..views.places import Place
from .controls import SPACING, Text, button, holding, row
from .fold_sketch import FoldSketch

_HEIGHT = 62
_SQUARE = "The yellow square of the reference becomes the yellow outline in the template."
_FOLD = (
    "A fold: the grid doubles back over itself like a pleat, so the magenta cells lie mirrored on their "
    "neighbours. No real tissue moves so; distrust the result here."
)


class PlaceList(Container):
    def __init__(self, viewer: ViewerModel, go: Callable[[Place | None], None]) -> None:
        """``go`` gets the place to show, or None for the whole image."""
        self._go, self.places = go, list[Place]()
        self.rows = QListWidget()
        self.rows.setFixedHeight(_HEIGHT)
        self.rows.setToolTip(
            "Folded regions, then the most compressed and expanded cells, in the reference's pixels."
        )
        self.rows.currentRowChanged.connect(self._visit)
        self.rows.itemClicked.connect(lambda _: self._visit(self.rows.currentRow()))
        self.previous_button = button(
            "Previous", "Go to the previous place in the list.", lambda: self._step(-1)
        )
        self.next_button = button(
            "Next", "Go to the next place, with the grid at full resolution.", lambda: self._step(1)
        )
        self.whole_button = button("Whole image", "Zoom out, and draw the coarse grid again.", self._leave)
        self.caption, self.sketch = Text(), FoldSketch(viewer)
        super().__init__(
            widgets=[
                holding(self.rows),
                row(self.previous_button, self.next_button, self.whole_button),
                holding(self.sketch),
                self.caption,
            ],
            labels=False,
        )
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)
        self.offer([])

    def offer(self, places: Sequence[Place]) -> None:
        self.places = []  # clearing the rows moves the current one
        self.rows.clear()
        self._explain_nothing()
        self.rows.addItems([str(place) for place in places])
        self.places = list(places)
        self.previous_button.enabled = self.next_button.enabled = bool(places)

    def explain(self, section: np.ndarray | None) -> None:
        """Say what is on screen: a fold, of which this is the `fold_section`, or else a sound cell."""
        self.caption.say(_SQUARE if section is None else f"{_FOLD} {_SQUARE}")
        self.sketch.setVisible(section is not None)
        if section is not None:
            self.sketch.show_section(section)

    def _explain_nothing(self) -> None:
        self.caption.say("")
        self.sketch.hide()

    def _step(self, direction: int) -> None:
        present = self.rows.currentRow()
        wanted = (present + direction if present >= 0 else min(direction, 0)) % len(self.places)
        if wanted == present:
            self._visit(wanted)
        self.rows.setCurrentRow(wanted)

    def _visit(self, index: int) -> None:
        if 0 <= index < len(self.places):
            self._go(self.places[index])

    def _leave(self) -> None:
        self.rows.setCurrentRow(-1)
        self._explain_nothing()
        self._go(None)
