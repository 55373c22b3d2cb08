"""The switches for what is drawn of a deformation."""

from magicgui.widgets import CheckBox, Container, Label, Slider, SpinBox

from ..views.maps import COMPARISONS
from .controls import button, row

_SWITCHES = {
    "jacobian": ("Jacobian", "How much each of the reference's pixels grows on its way to the template."),
    "strain": ("Strain energy", "Where the tissue is strained the most."),
    "arrows": ("Arrows", "From points of the reference to their places in the template."),
    "grid": (
        "Grid (template frame)",
        "The reference's regular grid, drawn where it lands in the template. Folds are magenta.",
    ),
    "overlay": (
        "Overlay",
        "The reference in green and the template in magenta. Where they match, it is grey.",
    ),
    "checkerboard": ("Checkerboard", "Squares of the reference and of the template in turn."),
    "morph": ("Morph", "The template alone, moved as far as the slider says."),
}


class ViewForm(Container):
    def __init__(self) -> None:
        self.switches = {role: CheckBox(text=text, tooltip=tip) for role, (text, tip) in _SWITCHES.items()}
        self.switches["jacobian"].value = True
        self.step = SpinBox(min=1, max=4096, tooltip="The distance between grid lines, and between arrows.")
        self.step.native.setKeyboardTracking(False)
        self.slider = Slider(
            value=100, max=100, readout=False, tooltip="Morph from the template to the reference."
        )
        self.before_button = button("Before", "The template as it was.", lambda: self._slide_to(0))
        self.after_button = button("After", "The template on the reference.", lambda: self._slide_to(100))
        self.comparing = [
            row(*(self.switches[role] for role in ("overlay", "checkerboard", "morph"))),
            row(self.before_button, self.slider, self.after_button),
        ]
        maps = row(*(self.switches[role] for role in ("jacobian", "strain", "arrows")))
        super().__init__(
            widgets=[
                maps,
                row(self.switches["grid"], Label(value="every"), self.step, Label(value="px")),
                *self.comparing,
            ],
            labels=False,
        )
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self.slider.changed.connect(self._show_some_comparison)

    @property
    def roles(self) -> set[str]:
        return {role for role, switch in self.switches.items() if switch.value}

    def set_quietly(self, role: str, on: bool) -> None:
        with self.switches[role].changed.blocked():
            self.switches[role].value = on

    def _slide_to(self, percent: int) -> None:
        self.slider.value = percent
        self._show_some_comparison()

    def _show_some_comparison(self) -> None:
        if not self.roles & COMPARISONS:
            self.switches["morph"].value = True
