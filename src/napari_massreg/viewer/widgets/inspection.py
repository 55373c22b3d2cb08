"""The widget "Inspect deformation"."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from uuid import UUID

from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from ...deformation import SUFFIX
from ..layers.snapshot import LayerSnapshot
from ..storage import save_registration
from ..tasks import inspecting
from ..tasks.messages import Progress
from ..tasks.worker import Job, message_for
from ..views import lines, outputs, places, visibility
from ..views.maps import COMPARISONS, MAPS
from ..views.pauses import AfterPause
from ..views.registered import Registration
from ..views.sides import Layout, Part, Side
from . import INSPECT
from .advice import Advice
from .controls import Foldout, Menu, Text, ask_to_save, button, holding, named, row, stack, theme_colour
from .figure_button import FigureButton
from .frame_plot import FramePlot
from .image_links import ImageLinks
from .layer_actions import LayerActions
from .legend import Legend
from .panel import Panel
from .place_list import PlaceList
from .side_switch import SideSwitch
from .view_form import ViewForm

_FLICKER_MILLISECONDS = 500
_NOTHING_YET = "Register two images, open a deformation, or read another tool's displacement field."
_FILES = f"Deformations (*{SUFFIX} *.nii *.nii.gz *.mha *.mhd *.nrrd);;All files (*)"
_SAVED_AS = {f"Deformation (*{SUFFIX})": SUFFIX, "ITK displacement field (*.nii.gz *.nii)": ".nii.gz"}


class InspectionWidget(Panel):
    TITLE = INSPECT

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._registration: Registration | None = None
        self._time = 0
        self._groups: set[UUID] = set()
        self._drawn: set[str] = set()  # the roles whose layers were seen, so that their loss is a deletion
        self._syncing, self._flicker_timer = AfterPause(self._sync, self.native), QTimer(self.native)
        self._flicker_timer.timeout.connect(self._flicker)
        self._build()
        self._viewer.dims.events.point.connect(self._on_slider)
        outputs.watch(self._viewer)
        self._sync()

    @property
    def busy(self) -> bool:
        return super().busy or self._syncing.timer.isActive()

    def _build(self) -> None:
        self.deformation = Menu(tooltip="The deformation to inspect.")
        self.open_button = button(
            "Open…", "Open a saved deformation, or an ITK or ANTs field.", self._ask_to_open
        )
        self.save_button = button(
            "Save…", "Save this deformation, or export it as an ITK field.", self._ask_to_save
        )
        self.figures, self.status, self.links = Text(), Text(), ImageLinks(self._viewer)
        self.doubts, self.frame_plot = Advice(None), FramePlot(self._viewer)
        self.sides, self.views, self.legend = SideSwitch(self._viewer), ViewForm(), Legend(self._viewer)
        self.places = PlaceList(self._viewer, self._go)
        self.actions = LayerActions(
            self._viewer, self._submit, self.status, lambda error: self._report(message_for(error))
        )
        self.figure = FigureButton(
            self._viewer, lambda text, is_error: self._report(text) if is_error else self.status.say(text)
        )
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
        parts = [
            self.doubts,
            holding(self.frame_plot),
            self.sides,
            self.views,
            self.legend,
            self.views.line_row,
            self.places,
            self.actions,
            self.figure.button,
        ]
        self._body = stack(parts, labels=False)
        header = row(self.deformation, self.open_button, self.save_button)
        header.native.layout().setStretch(0, 1)
        self._lay_out([], [header], [self.links, self.figures, self._body, self._fields], [self.status])
        for menu in (self.deformation, self.links.reference, self.links.template):
            menu.changed.connect(self._layers_changed)
        for role, switch in self.views.lines.items():
            switch.changed.connect(partial(self._switch_lines, role))
        self.views.view.changed.connect(self._switch_view)
        self.views.step.changed.connect(self._set_step)
        self.views.slider.changed.connect(self._draw_view)
        self.field.changed.connect(self._guess_convention)

    def open(self, path: str | Path) -> None:
        self._submit("open", partial(inspecting.opened, Path(path)), self._adopt)

    def save(self, path: str | Path) -> None:
        if (registration := self._registration) is None:
            return

        def write() -> Iterator[str]:
            yield "Saving…"
            (first, *others), notes = save_registration(registration, Path(path))
            yield " ".join(
                [f"Saved {first.name}" + (f" and {len(others)} more frames." if others else "."), *notes]
            )

        self._submit(f"save {path}", write, self.status.say)

    def _submit(self, key: str, task: Callable[[], Iterator[Any]], receive: Callable[[Any], None]) -> None:
        def on_tile(progress: Progress) -> None:
            self.status.say(progress.text)
            said.append(progress.text)

        def finish(error: str | None) -> None:
            if self.status.value in said[-1:]:
                self.status.say("")
            self._report(error)

        said: list[str] = []
        self._worker.submit(key, Job(lambda job: task(), receive, finish, on_tile=on_tile))

    def _report(self, error: str | None) -> None:
        if error is not None:
            self.status.say(error, theme_colour(self._viewer, "error"))

    def _layers_changed(self) -> None:
        self._syncing.soon()

    def _on_slider(self, event: Any) -> None:
        if self._present:
            self._syncing.slider_moved()
            self.frame_plot.update()

    def _abandon(self) -> None:
        self._syncing.timer.stop()
        self._flicker_timer.stop()
        self._registration = None
        self.links.forget()

    def _layers(self) -> dict[str, Layer]:
        return {} if self._registration is None else outputs.layers_of(self._viewer, self._registration.group)

    def _sync(self) -> None:
        """Catch up with the layers and the sliders."""
        for layer in self._viewer.layers:
            layer.events.metadata.connect(self._on_layers_event)
            if (tag := outputs.tag_of(layer)) and tag.role in (
                "map",
                "maps",
            ):  # napari may have made it for the reader
                self._sides.assign(layer, Side.REFERENCE, Part.MAP)
        found = outputs.registrations(self._viewer)
        self.deformation.offer([(self._title(registration), group) for group, registration in found.items()])
        if found and (latest := list(found)[-1]) not in self._groups:
            self.deformation.value = latest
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
        self._follow_deletions()
        self.legend.refresh()

    def _title(self, registration: Registration) -> str:
        """The name of the warped layer, which tells kept results apart and which the user can change."""
        warped = outputs.layers_of(self._viewer, registration.group).get("warped")
        return outputs.flagged(registration.name, registration.flag) if warped is None else warped.name

    def _select(self, registration: Registration | None, time: int) -> None:
        before, self._registration, self._time = self._registration, registration, time
        for key in ("findings", "view"):
            self._worker.drop(key)
        self.places.offer([])
        self.save_button.enabled = self._body.visible = registration is not None
        self.frame_plot.show_series(registration)
        if registration is None:
            self._drawn = set()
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
        frame = registration.frames.get(time)
        self.doubts.offer(frame.fit.doubts if frame and frame.fit else ())
        if frame is None:
            self.figures.say(
                f"Frame {time} was not registered. {registration.failures.get(time, '')}".strip()
            )
            return
        with self.views.view.changed.blocked():
            self.views.offer(frame, registration.options, has_difference="difference" in self._layers())
        self._submit("findings", partial(inspecting.findings, registration, time), self._show_findings)
        self._draw_view()

    def _turn_to(self, registration: Registration) -> None:
        self._drawn = set()
        self.status.say("")
        with self.views.view.changed.blocked(), self.views.lines["grid"].changed.blocked():
            self.views.lines["grid"].value = True
            if self.views.view.value == "none":
                self.views.view.value = "jacobian"
        if len(self._groups) > 1:
            visibility.turn_to(self._viewer, registration.group)

    def _show_findings(self, findings: inspecting.Findings) -> None:
        assert self._registration is not None
        self.figures.say(f"Frame {self._time}. " * self._registration.is_series + findings.figures)
        self.places.offer(findings.places)
        self._draw_lines()

    def _follow_deletions(self) -> None:
        """A view whose layer the user deleted is switched off."""
        present = set(self._layers())
        for role in self._drawn - present:
            if role in self.views.lines:
                self.views.lines[role].value = False
            elif role in visibility.roles_of(self.views.view.value):
                self.views.view.value = "none"
        self._drawn = present

    def _offer_layers(self) -> None:
        registration = self._registration
        self.actions.follow(registration)
        images = [
            one for one in self._viewer.layers if isinstance(one, Image) and outputs.tag_of(one) is None
        ]
        fields = [
            i for i in images if i.dtype.kind == "f" and inspecting.component_axis(i.data.shape) is not None
        ]
        self.field.offer(named(fields))
        self._fields.visible = bool(fields)
        if registration is None and fields:
            self._fields.set_open(True)
        self.links.visible = registration is not None and not registration.from_run
        if registration is not None and not registration.from_run:
            is_field = [layer for layer in fields if layer.name == registration.name]
            if task := self.links.task(registration, [layer for layer in images if layer not in is_field]):
                self._submit("link", task, self._take_linked)

    def _take_linked(self, registration: Registration) -> None:
        if self._registration is not None and self._registration.group == registration.group:
            self._select(registration, registration.time(self._viewer.dims))
            self.actions.follow(registration)

    def _switch_view(self) -> None:
        if self.views.view.value != "none":
            self._sides.reveal(Side.REFERENCE)
        self._draw_view()

    def _draw_view(self) -> None:
        registration, view = self._registration, self.views.view.value
        if registration is None or self._time not in registration.frames:
            return
        if view in MAPS or view in COMPARISONS:
            task = partial(
                inspecting.view_specs, registration, self._time, view, self.views.slider.value / 100
            )
            self._submit("view", task, partial(self._show_view, view))
        else:
            self._uncover(view)

    def _show_view(self, view: str, specs: list[outputs.LayerSpec]) -> None:
        if view == self.views.view.value:
            for spec in specs:
                outputs.show(self._viewer, spec)
            self._uncover(view)

    def _uncover(self, view: str) -> None:
        assert self._registration is not None
        visibility.uncover(self._viewer, self._registration.group, view)
        if view == "flicker":
            self._flicker_timer.start(_FLICKER_MILLISECONDS)
        else:
            self._flicker_timer.stop()
        self.legend.refresh()

    def _flicker(self) -> None:
        if self.views.view.value == "flicker" and (layer := self._layers().get("moving")):
            layer.opacity = float(layer.opacity == 0)

    def _switch_lines(self, role: str, on: bool) -> None:
        if on:
            self._sides.reveal(Side.TEMPLATE if role == "grid" else Side.REFERENCE)
        self._draw_lines()

    def _draw_lines(self) -> None:
        def roles() -> Iterator[str]:
            lines.compile_shapes()
            yield from ("marker", *self.views.lines)  # the window repaints between them

        self._submit("lines", roles, self._draw_line)

    def _draw_line(self, role: str) -> None:
        if (registration := self._registration) is None:
            return
        is_wanted = registration.focus is not None if role == "marker" else self.views.lines[role].value
        if is_wanted:
            self._sides.switch(lines.show_lines(self._viewer, registration, role), True)
        elif layer := self._layers().get(role):
            self._sides.switch(layer, False)

    def _set_step(self, step: int) -> None:
        if self._registration is not None:
            self._registration.grid_step, self._registration.focus = step, None
            self._draw_lines()

    def _go(self, place: places.Place | None) -> None:
        if (registration := self._registration) is None:
            return
        if place is None:
            registration.focus = None
            self._sides.fit()
            self._draw_lines()
            return
        time, layout = self._time, self._sides.layout
        deformation = registration.frames[time].deformation
        if layout in (Layout.ALL, Layout.INPUTS) or (
            registration.focus is None and layout is Layout.REFERENCE
        ):
            layout = Layout.BOTH if places.fits_one_view(deformation, place) else Layout.TEMPLATE
        if place.folded_cells and Side.REFERENCE in layout.side:
            self.views.view.value = "jacobian"  # the one that marks them
        with self.views.lines["grid"].changed.blocked():
            self.views.lines["grid"].value = True
        self.places.explain(places.fold_section(deformation, place) if place.folded_cells else None)

        def arrive() -> None:
            if self._registration is registration:
                places.visit(self._viewer, registration, time, place)
                self._draw_lines()

        self._sides.show(layout, arrive)

    def _guess_convention(self) -> None:
        if self.field.value is not None:
            self.physical.value = inspecting.component_axis(self.field.value.data.shape) == -1

    def _read_field(self) -> None:
        if (layer := self.field.value) is not None:
            task = partial(inspecting.read_field, LayerSnapshot.of(layer), physical=self.physical.value)
            self._submit("open", task, self._adopt)

    def _adopt(self, jacobian: outputs.LayerSpec) -> None:
        with self.views.view.changed.blocked():
            self.views.view.value = "jacobian"
        outputs.show(self._viewer, jacobian)

    def _ask_to_open(self) -> None:
        if path := QFileDialog.getOpenFileName(self.native, "Open a deformation", "", _FILES)[0]:
            self.open(path)

    def _ask_to_save(self) -> None:
        if path := ask_to_save(self.native, "Save the deformation", _SAVED_AS):
            self.save(path)
