"""The widget "Mass-preserving registration"."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import UUID, uuid4

from magicgui.widgets import CheckBox, ProgressBar
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QTimer

from ..history import History, Run
from ..layers.roles import Role
from ..run_folder import RUN_KEY, SavedRun
from ..tasks.compiling import compile_kernels
from ..tasks.epi_run import run_epi
from ..tasks.messages import DrawGrid, Progress, RunRequest, RunSummary
from ..tasks.pair_run import reopen_pair, run_pair
from ..tasks.series_run import reopen_series, run_series
from ..tasks.worker import Job, Offer, message_for
from ..views import outputs
from ..views.arranging import arrange
from ..views.lines import compile_shapes, show_lines
from ..views.means import show_means
from ..views.registered import UNFINISHED
from . import REGISTER
from .controls import Text, button, holding, row
from .input_form import layer_in
from .legend import Legend
from .outcome import Outcome
from .panel import Panel
from .run_actions import RunActions
from .run_form import RunForm
from .run_list import RunList
from .side_switch import SideSwitch

_RUN, _SHOW = "run", "show"
_LIVE_MILLISECONDS = 250
_COMPILING = "Compiling the solver in the background. This is slow only the first time."

Task = Callable[[RunRequest, Job], Iterator[Any]]


class RegistrationWidget(Panel):
    TITLE = REGISTER

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.history = History()
        self._running: Run | None = None
        self._shown: Run | None = None  # the finished run whose layers were last put on screen
        self._group = uuid4()  # of the layers that the next result takes over
        self._groups: dict[UUID, Run] = {}  # the run whose layers each group was last given
        self._arranged: Run | None = None  # its inputs have their sides
        self._is_live = False  # whether the last run started by itself
        self._again = False  # a live change came during the run
        self._active: Layer | None = None  # the selected layer when it started
        self._compiled: tuple[int, str] | None = None  # the dimension and the goal that were last asked for
        self._live_timer, self._reopen_timer = QTimer(self.native), QTimer(self.native)
        for timer, action in ((self._live_timer, self._register_again), (self._reopen_timer, self._reopen)):
            timer.setSingleShot(True)
            timer.timeout.connect(action)
        self._build()
        self._layers_changed()
        self._compile()

    @property
    def busy(self) -> bool:
        return super().busy or self._reopen_timer.isActive()

    def _build(self) -> None:
        self.form, self.outcome = RunForm(self._viewer), Outcome(self._viewer, self._remedy)
        form, outcome = self.form, self.outcome
        self.inputs, self.controls, self.more, self.epi = form.inputs, form.controls, form.more, form.epi
        self.reference, self.template = self.inputs.reference, self.inputs.template
        self.live: CheckBox = form.live
        self.keep: CheckBox = form.keep
        self.status, self.notes, self.advice = outcome.status, outcome.notes, outcome.advice
        self.plot, self.frame_plot = outcome.plot, outcome.frame_plot
        self.register_button = button(
            "Register", "Move the template's mass onto the reference.", self._register
        )
        self.cancel_button = button(
            "Cancel", "Stop after this iteration. The last finished result stays.", self._cancel
        )
        self.progress, self.compiling = ProgressBar(max=100), Text()
        self.means = CheckBox(
            text="Compare the mean before and after",
            tooltip="Motion blurs the mean of the frames. Yellow marks what not every frame saw.",
        )
        self.means.changed.connect(self._show_means)
        self.sides, self.legend = SideSwitch(self._viewer), Legend(self._viewer)
        self.runs, self.actions = (
            RunList(self._pick),
            RunActions(self._viewer, self._worker, self._shown_layers),
        )
        self.inspect_button, self.copy_button = self.actions.inspect_button, self.actions.copy_button
        self._lay_out(
            form.parts,
            [row(self.register_button, self.cancel_button), self.progress],
            [
                self.status,
                self.compiling,
                self.advice,
                self.sides,
                self.means,
                self.legend,
                holding(self.runs),
                self.actions,
                holding(self.frame_plot),
                self.notes,
                outcome.details,
            ],
        )
        for part in (self.actions.native, self.runs, self.means.native):
            part.hide()
        self._enable_buttons()
        for signal in (
            self.controls["mu"].changed,
            self.controls["lam"].changed,
            self.inputs.landmarks.moved,
        ):
            signal.connect(self._on_live_change)
        self.controls["preset"].changed.connect(self._follow_goal)
        self._follow_goal()
        self.inputs.changed.connect(self._compile)
        self._viewer.dims.events.order.connect(self._on_layers_event)
        self._viewer.dims.events.point.connect(self._on_slider)

    def _layers_changed(self) -> None:
        self.inputs.refresh()
        self.legend.refresh()
        has_results = bool(outputs.tagged(self._viewer))
        self.sides.visible = has_results or bool(self.inputs.landmarks.layers)
        self.inspect_button.enabled = self.actions.figure.button.enabled = has_results
        if any(RUN_KEY in layer.metadata for layer in self._viewer.layers):
            self._reopen_timer.start(0)  # by then napari has added the run's other layers

    def _follow_goal(self) -> None:
        self.form.follow_goal()
        self.register_button.text = "Correct" if self.form.is_epi else "Register"

    def _on_slider(self, event: Any) -> None:
        if self._present:
            self.frame_plot.update()

    def _abandon(self) -> None:
        self._again, self._compiled = False, None
        for timer in (self._live_timer, self._reopen_timer):
            timer.stop()
        self.runs.flicker.setChecked(False)
        self.compiling.say("")
        if self._running is not None:
            self._running = None
            self.outcome.fail("The run was stopped, since the widget was closed.")
            self._enable_buttons()

    def _compile(self) -> None:
        ndim = 3 if self.inputs.roles.count(Role.SPACE) == 3 else 2
        needed = ndim, self.controls["preset"].value
        if needed == self._compiled:
            return
        self._compiled = needed

        def task(job: Job) -> Iterator[None]:
            yield None
            compile_shapes()
            compile_kernels(*needed, lambda: job.dropped)

        self.compiling.say(_COMPILING)
        job = Job(
            task, lambda _: self.compiling.say(_COMPILING), lambda error: self.compiling.say(error or "")
        )
        self._worker.submit("compile", job)

    def _register(self, *, live: bool = False, **overrides: Any) -> None:
        if self._running is None and (request := self._request(**overrides)) is not None:
            self._start(
                request, run_epi if request.is_epi else run_series if request.is_series else run_pair, live
            )

    def _request(self, **overrides: Any) -> RunRequest | None:
        try:
            return self.form.request(self._group, **overrides)
        except Exception as error:
            self.outcome.fail(message_for(error))
            self.progress.value = 0
            return None

    def _start(self, request: RunRequest, task: Task, live: bool = False) -> Run:
        self._stop_showing()
        selection, inputs = self.inputs.selection(), self.inputs.sides()
        is_reused = any(layer in inputs for layer in outputs.layers_of(self._viewer, self._group).values())
        if not outputs.layers_of(self._viewer, self._group):
            self._shown = None  # the user has deleted it, so Cancel has nothing to go back to
        group = self._group_for(request, is_apart=is_reused or (self.keep.value and not live))
        run = self._running = Run(replace(request, group=group), selection)
        self._is_live, self._active = live, self._viewer.layers.selection.active
        self.inputs.overwrite.value = False  # or the next click would throw this run away too
        self.outcome.begin(
            "The run starts when the compilation is done." if self.compiling.value else "Starting…"
        )
        self.progress.value = 0
        self._enable_buttons()
        receive = partial(self._receive, run)
        self._worker.submit(_RUN, Job(partial(task, run.request), receive, self._finish, on_tile=receive))
        return run

    def _group_for(self, request: RunRequest, *, is_apart: bool) -> UUID:
        """The group whose layers a run takes over. No other goal can take over those of EPI correction."""
        held = self._groups.get(self._group)
        if held is not None and (is_apart or held.request.is_epi != request.is_epi):
            self._group = uuid4()
        return self._group

    def _reopen(self) -> None:
        """Bring back the controls and the result of a saved run, whose inputs have been opened."""
        marked = [layer for layer in self._viewer.layers if RUN_KEY in layer.metadata]
        if self._running is not None or not marked:
            return  # after a run, `_finish` comes back to it
        saved: SavedRun = marked[0].metadata[RUN_KEY].run
        parts = {
            layer: layer.metadata.pop(RUN_KEY) for layer in marked if layer.metadata[RUN_KEY].run is saved
        }
        try:
            self.form.restore_saved(saved, parts)
            invocation = saved.invocation()
        except Exception as error:
            self.outcome.fail(message_for(error))
            return
        self._live_timer.stop()
        if (request := self._request()) is None:
            return
        request = replace(request, choice=replace(request.choice, may_crop=False))
        task: Task = run_epi if request.is_epi else partial(reopen_pair, saved=saved)
        if request.is_series:
            task = partial(reopen_series, saved=saved)
        self._start(request, task).invocation = invocation
        # The reader adds the bare deformation too, for a viewer without this panel.
        for layer, tag in outputs.tagged(self._viewer):
            if tag.registration.folder == saved.folder:
                self._viewer.layers.remove(layer)

    def _remedy(self, options: Mapping[str, Any]) -> None:
        """Polishing holds for one run, since no other goal can use it. The rest shows in the controls."""
        once = {"polish": True} if options.get("polish") else {}
        self.form.set({name: value for name, value in options.items() if name not in once})
        self._register(**once)

    def _cancel(self) -> None:
        self._again = False
        self._live_timer.stop()
        self.status.say("Cancelling…")
        self._worker.cancel(_RUN)

    def _on_live_change(self) -> None:
        if self.live.value and not self._live_timer.isActive():
            self._live_timer.start(_LIVE_MILLISECONDS)

    def _register_again(self) -> None:
        if self._running is None:
            self._register(live=True)
        else:
            self._again = True
            if not self.inputs.landmarks.is_dragged:  # a long drag would otherwise never show a result
                self._worker.cancel(_RUN)

    def _receive(self, run: Run, message: Any) -> None:
        match message:
            case Progress():
                self.progress.value = int(100 * message.fraction)
                self.outcome.advance(message)
            case RunSummary():
                run.summary, run.records = message, list(self.plot.records)
            case _:
                if not message.registration.preview:
                    run.layers.append(message)
                self._draw(run, message)

    def _draw(self, run: Run, message: outputs.LayerSpec | DrawGrid) -> None:
        self._groups[self._group] = run
        if isinstance(message, outputs.LayerSpec):
            outputs.show(self._viewer, message)
            return
        registration = message.registration
        show_lines(self._viewer, registration, "grid")
        self.frame_plot.show_series(registration)
        if self._arranged is not run:
            self._arranged = run
            inputs = self.inputs.sides(run.selection)
            arrange(self._viewer, registration, inputs, message.sides, is_live=self._is_live)
        if not registration.preview:
            outputs.flag_earlier_layers(self._viewer, registration)
            self._select_result(outputs.layers_of(self._viewer, registration.group))

    def _select_result(self, layers: dict[str, Layer]) -> None:
        """napari has selected the layer that was added last."""
        selection = self._viewer.layers.selection
        if (
            "warped" in layers
            and selection.active is not self._active
            and selection.active in layers.values()
        ):
            clicked = (one for one in self.inputs.landmarks.layers if one is self._active)
            selection.active = next(clicked, layers["warped"])

    def _finish(self, error: str | None) -> None:
        run, earlier, self._running = self._running, self._shown, None
        assert run is not None
        is_whole = error is None and run.summary is not None and run.summary.registration.flag != UNFINISHED
        if run.summary is not None and error is None and (is_whole or not self._again):
            self._add_to_list(run)
        if is_whole or (earlier is None and run.number):
            self._take_as_shown(run)
        elif earlier is not None and not self._again and not isinstance(error, Offer):
            lead = (
                "Cancelled. This is the earlier result: "
                if error is None
                else f"{error} The earlier result stays: "
            )
            self._show(earlier, lead, is_error=error is not None)
        elif error is not None:
            self.outcome.fail(error)
        else:
            self.status.say("Cancelled before there was a result.")
        self.progress.value = 100 * is_whole
        self._enable_buttons()
        self._layers_changed()
        if self._again:
            self._again = False
            self._register(live=True)

    def _add_to_list(self, run: Run) -> None:
        assert run.summary is not None
        if dropped := self.history.add(run, self._shown):
            numbers = ", ".join(str(old.number) for old in dropped)
            run.summary.notes.append(f"The list of runs had to let go of number {numbers}.")
        self._groups = {group: held for group, held in self._groups.items() if held in self.history.runs}
        self.runs.offer(self.history.runs)
        self.runs.setVisible(len(self.history.runs) > 1)

    def _pick(self, run: Run, is_flicker: bool) -> None:
        """Show a run of the list. A click also sets the controls as they were for it."""
        if not is_flicker:
            self.form.restore(run.request, run.selection)
            self._live_timer.stop()
        self._is_live, self._active = False, self._viewer.layers.selection.active
        self._show(run)

    def _show(self, run: Run, lead: str = "", *, is_error: bool = False) -> None:
        own = [group for group, held in self._groups.items() if held is run]
        self._group = own[-1] if own else self._group_for(run.request, is_apart=self.keep.value and not lead)
        layers = partial(run.layers_for, self._group)

        def finish(error: str | None) -> None:
            self._take_as_shown(run, lead, is_error=is_error) if error is None else self.outcome.fail(error)

        self._worker.drop(_SHOW)
        self._worker.submit(_SHOW, Job(lambda job: layers(), partial(self._draw, run), finish))

    def _stop_showing(self) -> None:
        self.runs.flicker.setChecked(False)
        self.means.value = False
        self._worker.drop(_SHOW)

    def _show_means(self, on: bool) -> None:
        show_means(self._viewer, self._group, on)

    def _take_as_shown(self, run: Run, lead: str = "", *, is_error: bool = False) -> None:
        self._shown = run
        self.outcome.show(run, lead, is_error=is_error)
        self.runs.mark(run)
        self.inputs.landmarks.table.take_errors(run)
        self.means.visible = run.request.is_movie
        self.actions.visible = True
        self._enable_buttons()
        self._layers_changed()

    def _shown_layers(self) -> dict[str, Layer]:
        assert self._shown is not None
        chosen = {
            part: layer_in(self._viewer, self._shown.selection[part]) for part in ("reference", "template")
        }
        chosen["warped"] = outputs.layers_of(self._viewer, self._group).get("warped")
        return {part: layer for part, layer in chosen.items() if layer is not None}

    def _enable_buttons(self) -> None:
        is_idle = self._running is None
        self.register_button.enabled, self.cancel_button.enabled = is_idle, not is_idle
        self.runs.setEnabled(is_idle)
        self.actions.follow(self._shown if is_idle else None)
