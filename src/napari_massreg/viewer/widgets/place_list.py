"""The list of folds and compressed cells, with Next and Previous."""

from collections.abc import Callable, Sequence

from magicgui.widgets import Container
from qtpy.QtWidgets import QListWidget

from ..views.places import Place
from .controls import Text, button, holding, row

_HEIGHT = 76
_CAPTION = "Yellow leads from the cell in the reference to its place in the template, where the grid is."


class PlaceList(Container):
    def __init__(self, go: Callable[[Place | None], None]) -> None:
        """``go`` gets the place to show, or None for the whole image."""
        self._go, self.places = go, list[Place]()
        self.rows = QListWidget()
        self.rows.setFixedHeight(_HEIGHT)
        self.rows.setToolTip(
            "Folded regions, then the most compressed cells. Positions are the reference's pixels."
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
        self._caption = Text()
        super().__init__(
            widgets=[
                holding(self.rows),
                row(self.previous_button, self.next_button, self.whole_button),
                self._caption,
            ],
            labels=False,
        )
        self.margins = (0, 0, 0, 0)
        self.offer([])

    def offer(self, places: Sequence[Place]) -> None:
        self.places = []  # clearing the rows moves the current one
        self.rows.clear()
        self._caption.say("")
        self.rows.addItems([str(place) for place in places])
        self.places = list(places)
        self.previous_button.enabled = self.next_button.enabled = bool(places)

    def _step(self, direction: int) -> None:
        present = self.rows.currentRow()
        wanted = (present + direction if present >= 0 else min(direction, 0)) % len(self.places)
        if wanted == present:
            self._visit(wanted)
        self.rows.setCurrentRow(wanted)

    def _visit(self, index: int) -> None:
        if 0 <= index < len(self.places):
            self._caption.say(_CAPTION)
            self._go(self.places[index])

    def _leave(self) -> None:
        self.rows.setCurrentRow(-1)
        self._caption.say("")
        self._go(None)
