"""The switch between the reference's frame, the template's, and both."""

from contextlib import suppress

from magicgui.widgets import Container, Label
from napari.components import ViewerModel
from qtpy.QtWidgets import QButtonGroup, QRadioButton

from ..views.sides import Side, sides_in

_CHOICES = {
    Side.REFERENCE: ("Reference", "The reference's frame: the warped template, the difference and the maps."),
    Side.TEMPLATE: (
        "Template",
        "The template's frame: the template, and the reference's grid where it lands.",
    ),
    Side.BOTH: ("Both", "Side by side: the reference's frame on the left, the template's on the right."),
}


class SideSwitch(Container):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(widgets=[Label(value="Frame")], layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        self._sides, self._group = sides_in(viewer), QButtonGroup(self.native)
        self.buttons: dict[Side, QRadioButton] = {}
        for side, (text, tooltip) in _CHOICES.items():
            self.buttons[side] = button = QRadioButton(text, self.native)
            button.setToolTip(tooltip)
            self._group.addButton(button, side.value)
            self.native.layout().addWidget(button)
        self._group.idClicked.connect(self._choose)
        self._sides.changed.connect(self._follow, on_ref_error="ignore")
        self._follow()

    def _choose(self, value: int) -> None:
        self._sides.show(Side(value))

    def _follow(self) -> None:
        with suppress(RuntimeError):  # Qt has deleted a closed panel's buttons
            self.buttons[self._sides.shown].setChecked(True)
