"""The part of the inspection that takes another layer: apply the deformation to it, or measure its labels."""

import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, Container
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from ..layers.snapshot import LayerSnapshot
from ..tasks.applying import (
    APPLIES_TO,
    Applied,
    application,
    could_lie_pixel_on_pixel,
    seems_pixel_on_pixel,
    ways_of,
)
from ..tasks.measuring import Measured, measured
from ..tasks.messages import Progress
from ..views import outputs
from ..views.places import counted
from ..views.registered import Registration
from ..views.sides import Side, sides_in
from ..views.uncertainty import has_uncertainty
from .controls import SPACING, Menu, Text, button, named, row, set_shown
from .docks import docked
from .label_table import TITLE, LabelTable

Submit = Callable[[str, Callable[[], Iterator[Any]], Callable[[Any], None]], None]

# The image on which each Labels layer was drawn. Only the user changes it, and it outlasts the widget.
_drawn_on: "weakref.WeakKeyDictionary[Labels, Side]" = weakref.WeakKeyDictionary()


class LayerActions(Container):
    def __init__(
        self, viewer: ViewerModel, submit: Submit, status: Text, fail: Callable[[Exception], None]
    ) -> None:
        self._viewer, self._submit, self._status, self._fail = viewer, submit, status, fail
        self._registration: Registration | None = None
        self._judged: object = None  # what "pixel on pixel" was last preset for
        self.table: LabelTable | None = None
        self.target = Menu(
            tooltip="An Image, Labels, Points or Shapes layer to carry through the deformation."
        )
        self.pixel_on_pixel = CheckBox(
            text="pixel on pixel",
            tooltip="Ignore the layer's scale and position, and take its pixels for the deformation's.",
        )
        self.way = Menu(tooltip="A density keeps its total, an intensity its values, and labels stay labels.")
        self.apply_button = button("Apply", "Add the layer, carried through this deformation.", self._apply)
        self.drawn_on = Menu(
            [("drawn on the reference", Side.REFERENCE), ("drawn on the template", Side.TEMPLATE)],
            tooltip="The image whose tissue the labels mark. The warped template counts as the reference.",
        )
        self.measure_button = button(
            "Measure", "A table of each label's amount, volume ratio, displacement and strain.", self._measure
        )
        self.error_bars = CheckBox(
            text="±",
            tooltip="Add error bars to the displacement and the strain. It takes nearly a run's time.",
        )
        self._measuring = row(self.drawn_on, self.error_bars, self.measure_button)
        rows = [row(self.target, self.pixel_on_pixel), self._measuring, row(self.way, self.apply_button)]
        super().__init__(widgets=[Text("Apply to a layer, or measure labels:"), *rows], labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)
        for each in rows:
            each.native.layout().setStretch(0, 1)
        self.target.changed.connect(self._offer_ways)
        self.drawn_on.changed.connect(self._note_side)

    def follow(self, registration: Registration | None) -> None:
        self._registration = registration
        known = self.target.choices
        layers = [
            (layer, outputs.tag_of(layer)) for layer in self._viewer.layers if isinstance(layer, APPLIES_TO)
        ]
        own = [layer for layer, tag in layers if tag is None]
        self.target.offer(named([layer for layer, tag in layers if tag is None or isinstance(layer, Labels)]))
        if arrived := [layer for layer in own if layer not in known]:
            on_template = [
                one for one in arrived if sides_in(self._viewer).side_of(one) is not Side.REFERENCE
            ]
            self.target.value = (on_template or arrived)[-1]
        self._offer_ways()

    def _offer_ways(self) -> None:
        layer, registration = self.target.value, self._registration
        if isinstance(layer, Labels):
            with self.drawn_on.changed.blocked():
                self.drawn_on.value = _drawn_on.setdefault(layer, self._likely_side(layer))
        self.way.offer(ways_of(layer, self.drawn_on.value))
        self.apply_button.enabled = layer is not None
        set_shown(self._measuring, isinstance(layer, Labels))
        set_shown(self.error_bars, _has_error_bars(registration))
        could = registration is not None and could_lie_pixel_on_pixel(layer, registration.grid)
        set_shown(self.pixel_on_pixel, could)
        if registration is not None and self._judged != (judged := (id(layer), registration.group, could)):
            self._judged, self.pixel_on_pixel.value = judged, seems_pixel_on_pixel(layer, registration)

    def _likely_side(self, layer: Labels) -> Side:
        """The side that it has, or else the one that was on screen when it arrived."""
        sides = sides_in(self._viewer)
        return (
            Side.TEMPLATE if (sides.side_of(layer) or sides.layout.side) is Side.TEMPLATE else Side.REFERENCE
        )

    def _note_side(self, side: Side) -> None:
        if isinstance(layer := self.target.value, Labels):
            _drawn_on[layer] = side
            self._offer_ways()

    def _apply(self) -> None:
        registration, layer, way = self._registration, self.target.value, self.way.value
        if registration is None or layer is None:
            return
        self._offer_ways()  # the layer may have been moved since
        try:
            task = application(
                registration, registration.time(self._viewer.dims), layer, way, self.pixel_on_pixel.value
            )
        except Exception as error:
            self._fail(error)
            return
        self._status.say("Applying…")
        self._submit(f"apply {layer.unique_id} {way}", task, partial(self._show_applied, layer))

    def _show_applied(self, source: Layer, applied: Applied) -> None:
        layer, sides = outputs.show(self._viewer, applied.spec), sides_in(self._viewer)
        if outputs.tag_of(source) is None:
            sides.assign(source, applied.spec.side ^ Side.BOTH)
        sides.reveal(applied.spec.side)
        if isinstance(layer, Image):
            outputs.bring_forward(self._viewer, layer, applied.spec.registration.group)
        self._status.say(f"The result is “{layer.name}”. {applied.note}".strip())

    def _measure(self) -> None:
        registration, layer = self._registration, self.target.value
        if registration is None or not isinstance(layer, Labels):
            return
        self._offer_ways()
        time, on_template = registration.time(self._viewer.dims), self.drawn_on.value is Side.TEMPLATE
        task = partial(
            measured,
            registration,
            LayerSnapshot.of(layer),
            _label_names(layer),
            on_template,
            time,
            self.pixel_on_pixel.value,
            self.error_bars.value and _has_error_bars(registration),
        )
        self._submit(
            "measure",
            task,
            partial(
                self._show_rows,
                f"“{layer.name}” through {outputs.flagged(registration.name, registration.flag)}",
            ),
        )

    def _show_rows(self, caption: str, message: Progress | Measured) -> None:
        if isinstance(message, Progress):
            self._status.say(message.text)
            return
        viewer: Any = self._viewer
        has_window = hasattr(viewer, "window")
        self.table = (docked(viewer, LabelTable) if has_window else self.table) or LabelTable(viewer)
        self.table.show_rows(message.rows, caption, message.registration)
        if has_window and self.table.parent() is None:
            viewer.window.add_dock_widget(self.table, name=TITLE, area="bottom")
        (self.table.parentWidget() or self.table).show()
        self._status.say(f"The table has {counted(len(message.rows), 'row')}. {message.note}".strip())


def _has_error_bars(registration: Registration | None) -> bool:
    if registration is None or registration.is_large:
        return False
    return any(has_uncertainty(frame, registration.options) for frame in registration.frames.values())


def _label_names(layer: Labels) -> dict[int, str]:
    """From a column "name" of the layer's features."""
    features = layer.features
    if "name" not in features:
        return {}
    numbers = features["index"] if "index" in features else range(len(features))
    return {int(number): str(name) for number, name in zip(numbers, features["name"], strict=True)}
