"""The widget "Inspect deformation"."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from uuid import UUID

from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from ...deformation import SUFFIX
from ..layers.snapshot import LayerSnapshot
from ..storage import save_registration
from ..tasks import inspecting
from ..tasks.applying import WAYS, Applied, application
from ..tasks.worker import Job, message_for
from ..views import lines, outputs
from ..views.maps import COMPARISONS
from ..views.places import Place, visit
from ..views.registered import Registration
from .controls import Foldout, Menu, Text, button, holding, named, row, stack, theme_colour
from .legend import MEANING, Legend
from .panel import Panel
from .place_list import PlaceList
from .view_form import ViewForm

_SYNC_MILLISECONDS = 50
_LINES = {"grid": lines.show_grid, "arrows": lines.show_arrows}
_NOTHING_YET = "Register two images, open a deformation, or read another tool's displacement field."
_FILES = f"Deformations (*{SUFFIX} *.nii *.nii.gz *.mha *.mhd *.nrrd);;All files (*)"


class InspectionWidget(Panel):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._registration: Registration | None = None
        self._time = 0
        self._groups: set[UUID] = set()
        self._drawn: set[str] = set()  # the roles whose layers were seen, so that their loss is a deletion
        self._attached: object = None
        self._sync_timer = QTimer(self.native)
        self._sync_timer.setSingleShot(True)
        self._sync_timer.timeout.connect(self._sync)
        self._build()
        self._viewer.dims.events.point.connect(self._on_layers_event)
        self._sync()

    @property
    def busy(self) -> bool:
        return super().busy or self._sync_timer.isActive()

    def _build(self) -> None:
        self.deformation = Menu(tooltip="The deformation to inspect.")
        self.open_button = button(
            "Open…", "Open a saved deformation, or an ITK or ANTs field.", self._ask_to_open
        )
        self.save_button = button("Save…", "Save this deformation.", self._ask_to_save)
        self.reference = Menu(label="Reference", tooltip="The image on whose grid the deformation lies.")
        self.template = Menu(label="Template", tooltip="The image that it moves, for the comparisons.")
        self._images = stack([self.reference, self.template])
        self.figures, self.status = Text(), Text()
        self.views, self.legend, self.places = ViewForm(), Legend(self._viewer), PlaceList(self._go)
        self._key = stack([holding(self.legend), Text(MEANING)], labels=False)
        self.target = Menu(
            tooltip="An Image, Labels, Points or Shapes layer to carry through the deformation."
        )
        self.way = Menu(tooltip="A density keeps its total, an intensity its values, and labels stay labels.")
        self.apply_button = button("Apply", "Add the layer, carried through this deformation.", self._apply)
        self.field = Menu(
            label="Layer", tooltip="An Image layer with one component for each axis, first or last."
        )
        self.physical = Menu(
            [("pixels, in the order of the axes", False), ("the layer's units, x first (ITK)", True)],
            label="Values",
            tooltip="How the tool that made the field wrote its components.",
        )
        self.field_button = button(
            "Inspect field", "Read the layer as a displacement field.", self._read_field
        )
        self._fields = Foldout(
            "Displacement field in a layer",
            "Inspect a field from another tool.",
            stack([self.field, self.physical, self.field_button]),
        )
        applying = stack([self.target, row(self.way, self.apply_button)], labels=False)
        self._body = stack(
            [self.views, self._key, self.places, Text("Apply to another layer:"), applying], labels=False
        )
        header = row(self.deformation, self.open_button, self.save_button)
        for holder in (header, applying[1]):
            holder.native.layout().setStretch(0, 1)
        self._lay_out([header, self._images, self.figures, self._body, self._fields], [self.status])
        for menu in (self.deformation, self.reference, self.template):
            menu.changed.connect(self._layers_changed)
        for role, switch in self.views.switches.items():
            switch.changed.connect(partial(self._switch, role))
        self.views.step.changed.connect(self._set_step)
        self.views.slider.changed.connect(lambda: self._draw(COMPARISONS))
        self.target.changed.connect(self._offer_ways)
        self.field.changed.connect(self._guess_convention)

    def open(self, path: str | Path) -> None:
        self._submit("open", partial(inspecting.opened, Path(path)), self._adopt)

    def save(self, path: str | Path) -> None:
        if (registration := self._registration) is None:
            return

        def write() -> Iterator[str]:
            first, *others = save_registration(registration, Path(path))
            yield f"Saved {first}" + (f" and {len(others)} more frames." if others else ".")

        self._submit(f"save {path}", write, self.status.say)

    def _submit(self, key: str, task: Callable[[], Iterator[Any]], receive: Callable[[Any], None]) -> None:
        self._worker.submit(key, Job(lambda job: task(), receive, self._report))

    def _report(self, error: str | None) -> None:
        if error is not None:
            self.status.say(error, theme_colour(self._viewer, "error"))

    def _layers_changed(self) -> None:
        self._sync_timer.start(_SYNC_MILLISECONDS)

    def _abandon(self) -> None:
        self._sync_timer.stop()
        self._registration = self._attached = None

    def _sync(self) -> None:
        """Catch up with the layers and the sliders."""
        for layer in self._viewer.layers:
            layer.events.metadata.connect(self._on_layers_event)
        found = outputs.registrations(self._viewer)
        self.deformation.offer([(self._title(registration), group) for group, registration in found.items()])
        if new := [group for group in found if group not in self._groups]:
            self.deformation.value = new[-1]
        self._groups = set(found)
        registration, shown = found.get(self.deformation.value), self._registration
        if (
            registration
            and shown
            and registration.group == shown.group
            and (registration.preview or registration.serial < shown.serial)
        ):
            registration = shown
        time = 0 if registration is None else registration.time(self._viewer.dims)
        if registration is None or (registration, time) != (shown, self._time):
            self._select(registration, time)
        self._offer_layers()
        if registration is not None:
            self._follow_layers(registration)

    def _title(self, registration: Registration) -> str:
        """The name of the warped layer, which tells kept results apart and which the user can change."""
        warped = outputs.layers_of(self._viewer, registration.group).get("warped")
        return outputs.flagged(registration.name, registration.flag) if warped is None else warped.name

    def _select(self, registration: Registration | None, time: int) -> None:
        before, self._registration, self._time = self._registration, registration, time
        for key in ("survey", "maps", "comparisons"):
            self._worker.drop(key)
        self.places.offer([])
        self.save_button.enabled = self._body.visible = registration is not None
        if registration is None:
            self.figures.say(_NOTHING_YET)
            return
        if before is None or before.group != registration.group:
            self._turn_to(registration)
        elif registration.grid_step is None:
            registration.grid_step = before.grid_step
        with self.views.step.changed.blocked():
            self.views.step.min, self.views.step.value = (
                lines.least_step(registration),
                lines.grid_step(registration),
            )
        if time not in registration.frames:
            self.figures.say(f"Frame {time} was not registered.")
            return
        for part in self.views.comparing:
            part.enabled = registration.frames[time].images is not None
        self._submit("survey", partial(inspecting.survey, registration, time), self._show_survey)
        self._draw(self.views.roles - set(_LINES))

    def _turn_to(self, registration: Registration) -> None:
        """Switch on the views that another deformation has already, and bring them to the front."""
        self._drawn = set()
        self.status.say("")
        layers = outputs.layers_of(self._viewer, registration.group)
        shown = {role: layer for role, layer in layers.items() if layer.visible}
        for role in self.views.switches:
            self.views.set_quietly(role, role in shown or (role == "jacobian" and role in self.views.roles))
        if len(self._groups) > 1:
            for layer in shown.values():
                self._viewer.layers.move(self._viewer.layers.index(layer), len(self._viewer.layers))

    def _show_survey(self, survey: inspecting.Survey) -> None:
        is_series = self._registration is not None and self._registration.grid.time_axis is not None
        self.figures.say(f"Frame {self._time}. " * is_series + survey.figures)
        self.places.offer(survey.places)
        self._draw(set(_LINES))

    def _follow_layers(self, registration: Registration) -> None:
        """A view whose layer the user deleted is switched off, and the legend takes the layer's limits."""
        layers = outputs.layers_of(self._viewer, registration.group)
        for role in self._drawn - set(layers):
            self.views.set_quietly(role, False)
        self._drawn = set(self.views.switches) & set(layers)
        self._key.visible = "jacobian" in self.views.roles
        if jacobian := layers.get("jacobian"):
            jacobian.events.contrast_limits.connect(self._on_layers_event)
            self.legend.set_limits(*jacobian.contrast_limits)

    def _offer_layers(self) -> None:
        registration, everything = self._registration, list(self._viewer.layers)
        own = [layer for layer in everything if outputs.tag_of(layer) is None]
        targets = [layer for layer in own if isinstance(layer, tuple(WAYS))]
        known = self.target.choices
        self.target.offer(named(targets))
        if arrived := [layer for layer in targets if layer not in known]:
            self.target.value = arrived[-1]
        images = [layer for layer in own if isinstance(layer, Image)]
        fields = [
            i for i in images if i.dtype.kind == "f" and inspecting.component_axis(i.data.shape) is not None
        ]
        self.field.offer(named(fields))
        self._fields.visible = bool(fields)
        if registration is None and fields:
            self._fields.set_open(True)
        foreign = registration is not None and 0 in registration.frames and registration.frames[0].fit is None
        self._images.visible = foreign
        if registration is not None and foreign:
            self._attach_images(registration, [layer for layer in images if layer not in fields])

    def _attach_images(self, registration: Registration, images: list[Image]) -> None:
        shape = registration.grid.shape
        fitting = [layer for layer in images if tuple(layer.level_shapes[0][-len(shape) :]) == shape]
        for index, menu in enumerate((self.reference, self.template)):
            offered = fitting if menu is self.reference and not registration.placed else images
            menu.offer([("none", None), *named(offered)], fitting[index] if index < len(fitting) else None)
        chosen = registration.group, self.reference.value, self.template.value
        if chosen != self._attached:
            self._attached = chosen
            sources = [None if layer is None else LayerSnapshot.of(layer) for layer in chosen[1:]]
            self._submit(
                "attach", partial(inspecting.with_images, registration, *sources), self._take_attached
            )

    def _take_attached(self, registration: Registration) -> None:
        if self._registration is not None and self._registration.group == registration.group:
            self._select(registration, 0)

    def _switch(self, role: str, on: bool) -> None:
        if self._registration is None:
            return
        layers = outputs.layers_of(self._viewer, self._registration.group)
        if on:
            self._draw({role})
            if role in layers:
                outputs.bring_forward(self._viewer, layers[role], self._registration.group)
        elif role in layers and (role == "grid" or len(layers) == 1):
            layers[role].visible = False  # the last layer holds the deformation itself
        elif role in layers:
            self._viewer.layers.remove(layers[role])
        self._drawn.discard(role)
        self._layers_changed()

    def _draw(self, roles: set[str]) -> None:
        registration, wanted = self._registration, self.views.roles
        if registration is None or self._time not in registration.frames:
            return
        if roles & wanted & set(_LINES):
            self._submit("lines", lambda: iter([lines.compile_shapes()]), lambda _: self._draw_lines())
        fraction = self.views.slider.value / 100
        for key, family in (("maps", {"jacobian", "strain"}), ("comparisons", COMPARISONS)):
            if roles & wanted & family:
                task = partial(inspecting.specs, registration, self._time, wanted & family, fraction)
                self._submit(key, task, self._show)

    def _draw_lines(self) -> None:
        for role in self.views.roles & set(_LINES):
            if self._registration is not None:
                _LINES[role](self._viewer, self._registration)

    def _show(self, spec: outputs.LayerSpec) -> None:
        if spec.role in self.views.roles:
            outputs.show(self._viewer, spec)

    def _set_step(self, step: int) -> None:
        if self._registration is not None:
            self._registration.grid_step, self._registration.focus = step, None
            self._draw(set(_LINES))

    def _go(self, place: Place | None) -> None:
        if (registration := self._registration) is None:
            return
        if place is None:
            registration.focus = None
            self._viewer.reset_view()
        else:
            visit(self._viewer, registration, self._time, place)
            self.views.set_quietly("grid", True)
        if "grid" in self.views.roles:
            lines.show_grid(self._viewer, registration).visible = True

    def _offer_ways(self) -> None:
        self.way.offer(next((ways for kind, ways in WAYS.items() if isinstance(self.target.value, kind)), []))
        self.apply_button.enabled = self.target.value is not None

    def _apply(self) -> None:
        if self._registration is None or (layer := self.target.value) is None:
            return
        try:
            task = application(self._registration, self._time, layer, self.way.value)
        except Exception as error:
            self._report(message_for(error))
            return
        self.status.say("Applying…")
        self._submit(f"apply {layer.unique_id} {self.way.value}", task, self._show_applied)

    def _show_applied(self, applied: Applied) -> None:
        layer = outputs.show(self._viewer, applied.spec)
        self.status.say(f"The result is “{layer.name}”. {applied.note}".strip())

    def _guess_convention(self) -> None:
        if self.field.value is not None:
            self.physical.value = inspecting.component_axis(self.field.value.data.shape) == -1

    def _read_field(self) -> None:
        if (layer := self.field.value) is not None:
            task = partial(inspecting.read_field, LayerSnapshot.of(layer), physical=self.physical.value)
            self._submit("open", task, self._adopt)

    def _adopt(self, jacobian: outputs.LayerSpec) -> None:
        self.views.set_quietly("jacobian", True)
        outputs.show(self._viewer, jacobian)

    def _ask_to_open(self) -> None:
        if path := QFileDialog.getOpenFileName(self.native, "Open a deformation", "", _FILES)[0]:
            self.open(path)

    def _ask_to_save(self) -> None:
        dialog = QFileDialog(self.native, "Save the deformation", "", f"Deformations (*{SUFFIX})")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(SUFFIX)  # so that it asks before the file that is really written is replaced
        if dialog.exec():
            self.save(dialog.selectedFiles()[0])
