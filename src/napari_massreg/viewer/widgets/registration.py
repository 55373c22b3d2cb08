"""The widget "Mass-preserving registration"."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from uuid import uuid4

from magicgui.widgets import CheckBox, ProgressBar
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from ..layers.roles import Role
from ..tasks.messages import DrawGrid, Progress, RunSummary
from ..tasks.pair_run import EarlierRun, RunRequest, compile_kernels, run_pair
from ..tasks.series_run import run_series
from ..tasks.worker import Job, message_for
from ..views import outputs
from ..views.lines import show_grid
from . import INSPECT, PLUGIN
from .controls import Foldout, Text, button, holding, row, stack, theme_colour
from .input_form import InputForm
from .option_form import OptionForm
from .panel import Panel
from .plot import ConvergencePlot

_RUN = "run"
_LIVE_MILLISECONDS = 250
_COMPILING = "Compiling the solver in the background. This is slow only the first time."


class RegistrationWidget(Panel):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._group = uuid4()
        self._order: RunRequest | None = None  # of the run in progress
        self._earlier: EarlierRun | None = None
        self._ended = False  # whether that run has shown a result
        self._again = False  # a live change came during the run
        self._used: dict[str, Layer] = {}  # the layers of the run in progress
        self._call: tuple[str, dict[str, Layer]] = "", {}
        self._compiled: set[int] = set()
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
            text="live", tooltip="Register again whenever μ or λ changes, from the last result."
        )
        self.keep = CheckBox(
            text="Keep earlier results", tooltip="Add new layers instead of updating the last run's."
        )
        self.inputs.append(goal)
        others = [control for control in self.controls.values() if control not in (goal, mu, lam)]
        self.more = Foldout("More options", "Show or hide the other options.", stack([*others, self.keep]))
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
        self.plot = ConvergencePlot(self._viewer)
        self._outcome = stack([holding(self.plot), row(self.inspect_button, self.copy_button)], labels=False)
        self._lay_out(
            [
                self.inputs,
                row(mu, lam, self.live, labels=True),
                self.more,
                row(self.register_button, self.cancel_button),
                self.progress,
                self.status,
                self.notes,
                self.compiling,
                self._outcome,
            ]
        )
        self._outcome.visible = False
        self._enable_buttons()
        for control in (mu, lam):
            control.changed.connect(self._on_stiffness_changed)
        self.inputs.changed.connect(self._compile)
        self._viewer.dims.events.order.connect(self._on_layers_event)

    def _layers_changed(self) -> None:
        self.inputs.refresh()

    def _abandon(self) -> None:
        self._again = False
        self._live_timer.stop()
        self.compiling.say("")
        if self._order is not None:
            self._finish("The run was stopped, since the widget was closed.")

    def _compile(self) -> None:
        ndim = 3 if self.inputs.roles.count(Role.SPACE) == 3 else 2
        if ndim in self._compiled:
            return
        self._compiled.add(ndim)

        def task(job: Job) -> Iterator[None]:
            yield None
            compile_kernels(ndim)

        self.compiling.say(_COMPILING)
        job = Job(
            task, lambda _: self.compiling.say(_COMPILING), lambda error: self.compiling.say(error or "")
        )
        self._worker.submit(f"compile {ndim}", job)

    def _register(self, *, live: bool = False) -> None:
        if self._order is not None:
            return
        try:
            choice, options = self.inputs.choice(), self._form.options()
        except Exception as error:
            self._fail(message_for(error))
            return
        self._used = {"reference": self.reference.value, "template": self.template.value}
        inputs = [*self._used.values(), self.inputs.region.value]
        reused = any(layer in inputs for layer in outputs.layers_of(self._viewer, self._group).values())
        if reused or (self.keep.value and not live):
            self._group = uuid4()
        self._order = RunRequest(choice, options, self._group, self._earlier)
        self.status.say(
            "The run starts when the compilation is done." if self.compiling.value else "Starting…"
        )
        self.notes.say("")
        self.progress.value = 0
        self.plot.clear()
        self.plot.setVisible(Role.TIME not in choice.roles)
        self._enable_buttons()
        task = partial(run_series if Role.TIME in choice.roles else run_pair, self._order)
        self._ended = False
        self._worker.submit(_RUN, Job(task, self._receive, self._finish))

    def _cancel(self) -> None:
        self._again = False
        self._live_timer.stop()
        self.status.say("Cancelling…")
        self._worker.cancel(_RUN)

    def _on_stiffness_changed(self) -> None:
        if self.live.value:
            self._live_timer.start(_LIVE_MILLISECONDS)

    def _register_again(self) -> None:
        if self._order is None:
            self._register(live=True)
        else:
            self._again = True
            self._worker.cancel(_RUN)

    def _receive(self, message: Any) -> None:
        match message:
            case Progress():
                self.progress.value = int(100 * message.fraction)
                self.status.say(message.text)
                if message.record is not None:
                    self.plot.add(message.record)
                    self._outcome.visible = True
            case DrawGrid():
                show_grid(self._viewer, message.registration)
            case RunSummary():
                self._end(message)
            case _:
                outputs.show(self._viewer, message)

    def _end(self, ending: RunSummary) -> None:
        registration, self._ended = ending.registration, True
        outputs.flag_earlier_layers(self._viewer, registration)
        self.status.say(ending.verdict, theme_colour(self._viewer, "warning") if registration.flag else None)
        self.notes.say("\n".join(ending.notes))
        layers, selection = outputs.layers_of(self._viewer, registration.group), self._viewer.layers.selection
        warped = layers.get("warped")
        if warped is not None and selection.active in (layers.get("grid"), layers.get("sum")):
            selection.active = warped  # napari selected the layer that was added last
        self._call = ending.call, self._used | ({} if warped is None else {"warped": warped})
        self._outcome.visible = True
        if self._order is not None and not registration.flag and registration.grid.time_axis is None:
            self._earlier = EarlierRun(registration.frames[0], self._order.options)

    def _finish(self, error: str | None) -> None:
        self._order, self._used = None, {}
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
        running = self._order is not None
        self.register_button.enabled, self.cancel_button.enabled = not running, running
        self.copy_button.enabled = not running and bool(self._call[0])

    def _inspect(self) -> None:
        dock, _ = self._viewer.window.add_plugin_dock_widget(PLUGIN, INSPECT, tabify=True)
        dock.show()
        dock.raise_()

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
