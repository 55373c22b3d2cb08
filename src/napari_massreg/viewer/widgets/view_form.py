"""The choice of what is drawn of a deformation."""

from magicgui.widgets import CheckBox, Container, Label, Slider, SpinBox

from ...options import Options
from ..views.maps import COMPARISONS, MAPS
from ..views.registered import FrameResult
from ..views.uncertainty import has_uncertainty
from .controls import SPACING, Menu, button, row, set_shown

_VIEWS = {
    "difference": "difference",
    **{kind: words for kind, (words, _) in MAPS.items()},
    "overlay": "overlay in green and magenta",
    "checkerboard": "checkerboard",
    "flicker": "flicker: reference and result",
    "morph": "morph from template to result",
    "none": "nothing over the image",
}


class ViewForm(Container):
    def __init__(self) -> None:
        self.view = Menu(
            [(words, kind) for kind, words in _VIEWS.items()],
            "jacobian",
            tooltip="The map or the comparison that is shown. It lies on the reference.",
        )
        self.view.native.setMaxVisibleItems(len(_VIEWS))
        self.lines = {
            "grid": CheckBox(
                value=True,
                text="Grid",
                tooltip="The reference's grid where it lands on the template. Folds are magenta.",
            ),
            "arrows": CheckBox(
                text="Arrows",
                tooltip="From points of the reference to their places in the template.",
            ),
        }
        self.step = SpinBox(min=1, max=4096, tooltip="The distance between grid lines, and between arrows.")
        self.step.native.setKeyboardTracking(False)
        self.slider = Slider(
            value=100, max=100, readout=False, tooltip="Morph from the template to the reference."
        )
        self.before_button = button("Before", "The template as it was.", lambda: self._slide_to(0))
        self.after_button = button("After", "The template on the reference.", lambda: self._slide_to(100))
        self._sliding = row(self.before_button, self.slider, self.after_button)
        self.line_row = row(*self.lines.values(), Label(value="every"), self.step, Label(value="px"))
        showing = row(Label(value="Show"), self.view)
        showing.native.layout().setStretch(1, 1)
        super().__init__(widgets=[showing, self._sliding], labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)
        self.view.changed.connect(self._offer_slider)
        self._offer_slider()

    def offer(self, frame: FrameResult, options: Options, *, has_difference: bool) -> None:
        """Only the views that the registration has the data for."""
        absent = ["difference"] * (not has_difference)
        absent += ["uncertainty"] * (not has_uncertainty(frame, options))
        if frame.load_input is None:
            absent += [*COMPARISONS, *["mass change"] * (frame.load_mass_change is None)]
        self.view.offer([(words, kind) for kind, words in _VIEWS.items() if kind not in absent], "jacobian")

    def _offer_slider(self) -> None:
        set_shown(self._sliding, self.view.value in COMPARISONS)

    def _slide_to(self, percent: int) -> None:
        self.slider.value = percent
