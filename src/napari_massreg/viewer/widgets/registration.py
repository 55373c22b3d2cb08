"""The widget "Mass-preserving registration"."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

from magicgui.widgets import CheckBox, ProgressBar
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from ...options import Options
from ..layers.roles import Role
from ..tasks.compiling import EPI, compile_kernels
from ..tasks.epi_run import run_epi
from ..tasks.messages import DrawGrid, EarlierRun, Progress, RunRequest, RunSummary
from ..tasks.pair_run import run_pair
from ..tasks.series_run import run_series
from ..tasks.worker import Job, message_for
from ..views import outputs
from ..views.lines import show_lines
from ..views.sides import Side
from . import REGISTER
from .advice import Advice
from .controls import Foldout, Text, button, holding, row, set_shown, stack, theme_colour
from .docks import open_panel
from .epi_form import EpiForm
from .frame_plot import FramePlot
from .input_form import InputForm, other_channels
from .inspection import InspectionWidget
from .legend import Legend
from .option_form import OptionForm
from .panel import Panel
from .plot import ConvergencePlot
from .side_switch import SideSwitch

_RUN = "run"
_LIVE_MILLISECONDS = 250
_COMPILING = "Compiling the solver in the background. This is slow only the first time."


class RegistrationWidget(Panel):
    TITLE = REGISTER

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._group = uuid4()
        self._request: RunRequest | None = None  # of the run in progress
        self._earlier: EarlierRun | None = None
        self._ended = False  # whether that run has shown a result
        self._active: Layer | None = None  # the selected layer when it started
        self._again = False  # a live change came during the run
        self._used: dict[str, Layer] = {}  # the layers of the run in progress
        self._sides_of_inputs: dict[Layer, Side] = {}  # they change sides once there is a result to show
        self._call: tuple[str, dict[str, Layer]] = "", {}
        self._compiled: tuple[int, str] | None = None  # the dimension and the goal that were last asked for
        self._was_epi = False  # whether the last run was, whose layers no other goal can take over
        self._live_timer = QTimer(self.native)
        self._live_timer.setSingleShot(True)
        self._live_timer.timeout.connect(self._register_again)
        self._build()
        self._layers_changed()
        self._compile()

    def _build(self) -> None:
        self.inputs, self._form = InputForm(self._viewer), OptionForm()
        self.reference, self.template = self.inputs.reference, self.inputs.template
        self.controls = self._form.controls
        goal, mu, lam = (self.controls[name] for name in ("preset", "mu", "lam"))
        self.live = CheckBox(
            text="live", tooltip="Register again whenever μ or λ changes, or a landmark moves."
        )
        self.keep = CheckBox(
            text="Keep earlier results", tooltip="Add new layers instead of updating the last run's."
        )
        self.epi, self._stiffness = EpiForm(), row(mu, lam, self.live, labels=True)
        self.inputs.extend([goal, *self.epi.controls])
        others = [control for control in self.controls.values() if control not in (goal, mu, lam)]
        self.more = Foldout(
            "More options",
            "Show or hide the other options.",
            stack([*self.inputs.extras, *others, self.keep]),
        )
        self.register_button = button(
            "Register", "Move the template's mass onto the reference.", self._register
        )
        self.cancel_button = button(
            "Cancel", "Stop after this iteration, and keep what there is.", self._cancel
        )
        self.inspect_button = button(
            "Inspect…", "Look for folds, apply the result or save it.", self._inspect
        )
        self.copy_button = button("Copy Python", "Copy the call that repeats the last run.", self._copy)
        self.progress = ProgressBar(max=100)
        self.status, self.notes, self.compiling = Text(), Text(), Text()
        self.plot, self.frame_plot = ConvergencePlot(self._viewer), FramePlot(self._viewer)
        self.advice, self.sides, self.legend = (
            Advice(self._remedy),
            SideSwitch(self._viewer),
            Legend(self._viewer),
        )
        self._result_row = row(self.inspect_button, self.copy_button)
        self._lay_out(
            [self.inputs, self._stiffness, self.more],
            [row(self.register_button, self.cancel_button), self.progress],
            [
                self.status,
                self.compiling,
                self.advice,
                self.sides,
                self.legend,
                self._result_row,
                holding(self.plot),
                holding(self.frame_plot),
                self.notes,
            ],
        )
        for part in (self.advice.native, self._result_row.native, self.plot, self.frame_plot):
            part.hide()
        self._enable_buttons()
        for signal in (mu.changed, lam.changed, self.inputs.landmarks.moved):
            signal.connect(self._on_live_change)
        goal.changed.connect(self._follow_goal)
        self._follow_goal()
        self.inputs.changed.connect(self._compile)
        self._viewer.dims.events.order.connect(self._on_layers_event)
        self._viewer.dims.events.point.connect(self._on_slider)

    def _layers_changed(self) -> None:
        self.inputs.refresh()
        self.legend.refresh()
        has_results = bool(outputs.tagged(self._viewer))
        self.sides.visible = has_results or bool(self.inputs.landmarks.layers)
        self.inspect_button.enabled = has_results

    def _follow_goal(self) -> None:
        is_epi = self.controls["preset"].value == EPI
        for control in (*self.epi.controls, self._stiffness, self.more):
            set_shown(control, is_epi == (control in self.epi.controls))
        self.register_button.text = "Correct" if is_epi else "Register"

    def _on_slider(self, event: Any) -> None:
        if self._present:
            self.frame_plot.update()

    def _abandon(self) -> None:
        self._again = False
        self._live_timer.stop()
        self.compiling.say("")
        if self._request is not None:
            self._finish("The run was stopped, since the widget was closed.")

    def _compile(self) -> None:
        ndim = 3 if self.inputs.roles.count(Role.SPACE) == 3 else 2
        needed = ndim, self.controls["preset"].value
        if needed == self._compiled:
            return
        self._compiled = needed

        def task(job: Job) -> Iterator[None]:
            yield None
            compile_kernels(*needed)

        self.compiling.say(_COMPILING)
        job = Job(
            task, lambda _: self.compiling.say(_COMPILING), lambda error: self.compiling.say(error or "")
        )
        self._worker.submit("compile", job)

    def _register(self, *, live: bool = False, **overrides: Any) -> None:
        if self._request is not None:
            return
        is_epi = self.controls["preset"].value == EPI
        try:
            choice = self.inputs.choice()
            if is_epi:  # the hidden controls do not count
                choice = replace(choice, mask=None, template_mask=None, landmarks=None, pixel_on_pixel=False)
                request = RunRequest(
                    choice,
                    Options(),
                    self._group,
                    direction=self.epi.direction.value,
                    readout_time=self.epi.readout_time,
                )
            else:
                options, folder = self._form.options(**overrides), self.inputs.series_folder
                request = RunRequest(
                    choice, options, self._group, self._earlier, folder, self.inputs.overwrite.value
                )
        except Exception as error:
            self._fail(message_for(error))
            return
        self._used = {"reference": self.reference.value, "template": self.template.value}
        inputs = self._sides_of_inputs = self._sides_of_chosen_layers()
        reused = any(layer in inputs for layer in outputs.layers_of(self._viewer, self._group).values())
        if reused or (self.keep.value and not live) or is_epi != self._was_epi:
            self._group, self._was_epi = uuid4(), is_epi
        self._request = replace(request, group=self._group)
        self.inputs.overwrite.value = False  # or the next click would throw this run away too
        self.status.say(
            "The run starts when the compilation is done." if self.compiling.value else "Starting…"
        )
        self.notes.say("")
        self.progress.value = 0
        self.plot.clear()
        self.plot.hide()
        self.frame_plot.show_series(None)
        self.advice.offer()
        self._enable_buttons()
        task = partial(
            run_epi if is_epi else run_series if Role.TIME in choice.roles else run_pair, self._request
        )
        self._ended, self._active = False, self._viewer.layers.selection.active
        self._worker.submit(_RUN, Job(task, self._receive, self._finish))

    def _sides_of_chosen_layers(self) -> dict[Layer, Side]:
        """A layer that is both, such as a movie, belongs to the template's frame."""
        form, reference = self.inputs, self.reference.value
        fixed = [
            reference,
            *other_channels(self._viewer, reference),
            form.region.value,
            form.landmarks.reference.value,
        ]
        moving = [
            self.template.value,
            *form.companions(),
            form.template_region.value,
            form.landmarks.template.value,
        ]
        sides = dict.fromkeys(fixed, Side.REFERENCE) | dict.fromkeys(moving, Side.TEMPLATE)
        return {layer: side for layer, side in sides.items() if layer is not None}

    def _remedy(self, options: Mapping[str, Any]) -> None:
        """Polish holds for one run, since no other goal can use it. The rest shows in the controls."""
        self._form.set({name: value for name, value in options.items() if name != "polish"})
        self._register(**{name: value for name, value in options.items() if name == "polish"})

    def _cancel(self) -> None:
        self._again = False
        self._live_timer.stop()
        self.status.say("Cancelling…")
        self._worker.cancel(_RUN)

    def _on_live_change(self) -> None:
        if self.live.value and not self._live_timer.isActive():
            self._live_timer.start(_LIVE_MILLISECONDS)

    def _register_again(self) -> None:
        if self._request is None:
            self._register(live=True)
        else:
            self._again = True
            if not self.inputs.landmarks.is_dragged:  # a long drag would otherwise never show a result
                self._worker.cancel(_RUN)

    def _receive(self, message: Any) -> None:
        match message:
            case Progress():
                self.progress.value = int(100 * message.fraction)
                self.status.say(message.text)
                if message.record is not None:
                    self.plot.add(message.record)
                    self.plot.show()
            case DrawGrid():
                self._arrange(message)
            case RunSummary():
                self._end(message)
            case _:
                outputs.show(self._viewer, message)

    def _arrange(self, message: DrawGrid) -> None:
        """The last of a result's layers, and each layer in its frame with nothing in the way."""
        registration, sides = message.registration, self._sides
        show_lines(self._viewer, registration, "grid")
        self.frame_plot.show_series(registration)
        layers = outputs.layers_of(self._viewer, registration.group)
        inputs, self._sides_of_inputs = self._sides_of_inputs, {}
        if not inputs:
            return
        for layer, side in inputs.items():
            sides.assign(layer, message.sides.get(layer.unique_id, side))
        for role, layer in layers.items():
            if role.split()[0] in ("warped", "difference", "map") and sides.is_on(layer):
                outputs.bring_forward(self._viewer, layer, registration.group)
        marks, everything = self.inputs.landmarks.reference.value, self._viewer.layers
        if (
            marks is not None
            and "warped" in layers
            and everything.index(marks) < everything.index(layers["warped"])
        ):
            everything.move(everything.index(marks), len(everything))

    def _end(self, summary: RunSummary) -> None:
        registration, self._ended = summary.registration, True
        outputs.flag_earlier_layers(self._viewer, registration)
        self.status.say(summary.verdict, theme_colour(self._viewer, "warning") if registration.flag else None)
        self.notes.say("\n".join(summary.notes))
        layers, selection = outputs.layers_of(self._viewer, registration.group), self._viewer.layers.selection
        if "warped" in layers and selection.active in (layers.get("grid"), layers.get("sum")):
            # napari selected the layer that was added last.
            selection.active = next(
                (one for one in self.inputs.landmarks.layers if one is self._active), layers["warped"]
            )
        self._call = summary.call, self._used | {role: layers[role] for role in ("warped",) if role in layers}
        self._result_row.visible = True
        options, frame = registration.options, registration.frames.get(0)
        is_sound_pair = frame and frame.result and frame.result.converged
        can_polish = is_sound_pair and not summary.doubts and options.alpha == 0 and not options.polish
        self.advice.offer(summary.doubts, polish=bool(can_polish))
        if is_sound_pair and frame:
            self._earlier = EarlierRun(frame, options)
        self._layers_changed()

    def _finish(self, error: str | None) -> None:
        self._request, self._used = None, {}
        if error is not None:
            self._fail(error)
        elif not self._ended:
            self.status.say("Cancelled before there was a result.")
        self._enable_buttons()
        if self._again:
            self._again = False
            self._register(live=True)

    def _fail(self, message: str) -> None:
        self.status.say(message, theme_colour(self._viewer, "error"))
        self.notes.say("")
        self.progress.value = 0

    def _enable_buttons(self) -> None:
        running = self._request is not None
        self.register_button.enabled, self.cancel_button.enabled = not running, running
        self.copy_button.enabled = not running and bool(self._call[0])

    def _inspect(self) -> None:
        open_panel(self._viewer, InspectionWidget)

    def _copy(self) -> None:
        text, layers = self._call
        for part in ("reference", "template", "warped"):
            if f"{{{part}}}" in text and layers.get(part) not in list(self._viewer.layers):
                self.notes.say(f"The {part} layer of the last run was deleted. Register again first.")
                return
        call = text.format(**{part: f"viewer.layers[{layer.name!r}]" for part, layer in layers.items()})
        if clipboard := QApplication.clipboard():
            clipboard.setText(call)
        self.notes.say(f"Copied, for napari's console:\n{call}")
