"""The switch between the layouts of the canvas."""

from contextlib import suppress

from magicgui.widgets import Container
from napari.components import ViewerModel
from qtpy.QtWidgets import QButtonGroup, QRadioButton

from ..views.sides import Layout, sides_in

_CHOICES = {
    Layout.ALL: ("All", "The warped template, the grid and the difference, each in a box of its own."),
    Layout.REFERENCE: ("Reference", "The warped template on the reference, with the difference over it."),
    Layout.TEMPLATE: ("Template", "The template, and the reference's grid where it lands."),
    Layout.BOTH: ("Both", "“Reference” and “Template” side by side."),
}


class SideSwitch(Container):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        self._sides, self._group = sides_in(viewer), QButtonGroup(self.native)
        self.buttons: dict[Layout, QRadioButton] = {}
        for layout, (text, tooltip) in _CHOICES.items():
            self.buttons[layout] = button = QRadioButton(text, self.native)
            button.setToolTip(tooltip)
            self._group.addButton(button, layout.value)
            self.native.layout().addWidget(button)
        self._group.idClicked.connect(self._choose)
        self._sides.changed.connect(self._follow, on_ref_error="ignore")
        self._follow()

    def _choose(self, value: int) -> None:
        self._sides.show(Layout(value))

    def _follow(self) -> None:
        """No button is checked while the two inputs are shown for landmarks."""
        with suppress(RuntimeError):  # Qt has deleted a closed panel's buttons
            self._group.setExclusive(False)
            for layout, button in self.buttons.items():
                button.setChecked(layout is self._sides.layout)
            self._group.setExclusive(True)
