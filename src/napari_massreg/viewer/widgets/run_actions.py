"""The buttons that take a finished run further: inspect it, save it, repeat it elsewhere, or picture it."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtWidgets import QApplication, QFileDialog

from ..history import Run
from ..input_files import InputFiles
from ..invocation import Invocation
from ..tasks.messages import Progress
from ..tasks.saving import save_run
from ..tasks.worker import Job, Worker
from .controls import SPACING, Text, button, row, theme_colour
from .docks import open_panel
from .figure_button import FigureButton
from .inspection import InspectionWidget

_OUTPUT = Path("registered")
_UNSAVED = "The command needs files, and some of this run's layers are in none. Click Save run… first."


class RunActions(Container):
    """``layers`` gives the shown run's "reference", "template" and "warped", as far as they still exist."""

    def __init__(self, viewer: ViewerModel, worker: Worker, layers: Callable[[], dict[str, Layer]]) -> None:
        self._viewer, self._worker, self._layers = viewer, worker, layers
        self._run: Run | None = None
        self.message = Text()
        self.inspect_button = button(
            "Inspect…", "Look for folds, apply the result or measure.", self._inspect
        )
        self.save_button = button(
            "Save run…",
            "Save the results, the inputs and the options in a folder. Drop it on napari to get them back.",
            self._ask_to_save,
        )
        self.figure = FigureButton(viewer, self._say)
        self.copy_button = button("Copy Python", "Copy the call that repeats this run.", self._copy_python)
        self.command_button = button(
            "Copy command", "Copy the command that repeats this run in a terminal.", self._copy_command
        )
        rows = [
            row(self.inspect_button, self.save_button, self.figure.button),
            row(self.copy_button, self.command_button),
        ]
        super().__init__(widgets=[*rows, self.message], labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)

    def follow(self, run: Run | None) -> None:
        """Act on this run from now on. There is none while another is being solved."""
        if run is not self._run:
            self._say("")
        self._run = run
        self.save_button.enabled = self.command_button.enabled = run is not None
        self.copy_button.enabled = bool(run and run.summary and run.summary.call)

    def save(self, folder: str | Path) -> None:
        if (run := self._run) is None or run.summary is None:
            return

        def receive(message: Any) -> None:
            if isinstance(message, Progress):
                self._say(message.text)
            else:
                run.invocation = message
                self._say(
                    f"Saved in “{Path(folder).name}”. Its report.html is a page to look at and to send."
                )

        task = partial(save_run, run.request, run.summary.registration, Path(folder))
        self._worker.submit(f"save {folder}", Job(task, receive, self._report, on_tile=receive))

    def _ask_to_save(self) -> None:
        title, options = "Name a new folder for the run", QFileDialog.Option.DontConfirmOverwrite
        if path := QFileDialog.getSaveFileName(self.native, title, "run", "Folder (*)", options=options)[0]:
            self.save(path)

    def _inspect(self) -> None:
        open_panel(self._viewer, InspectionWidget)

    def _copy_python(self) -> None:
        if self._run is None or self._run.summary is None:
            return
        text, layers = self._run.summary.call, self._layers()
        for part in ("reference", "template", "warped"):
            if f"{{{part}}}" in text and part not in layers:
                self._say(f"The {part} layer of this run was deleted. Register again first.")
                return
        names = {part: f"viewer.layers[{layer.name!r}]" for part, layer in layers.items()}
        self._copy(text.format(**names), "napari's console")

    def _copy_command(self) -> None:
        if (run := self._run) is None:
            return

        def task(job: Job) -> Iterator[Invocation | None]:
            yield run.invocation or InputFiles(run.request).as_they_are()

        def receive(invocation: Invocation | None) -> None:
            self._say(_UNSAVED) if invocation is None else self._copy(invocation.line(_OUTPUT), "a terminal")

        self._worker.submit("command", Job(task, receive, self._report))

    def _copy(self, text: str, where: str) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
        self._say(f"Copied, for {where}:\n{text}")

    def _report(self, error: str | None) -> None:
        if error is not None:
            self._say(error, True)

    def _say(self, text: str, is_error: bool = False) -> None:
        self.message.say(text, theme_colour(self._viewer, "error") if is_error else None)
