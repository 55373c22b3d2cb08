"""What the registration panel says of a run: how it goes, how it ended, and what to do about it."""

from collections.abc import Callable, Mapping
from typing import Any

from napari.components import ViewerModel

from ..history import Run
from ..tasks.messages import Progress
from ..tasks.worker import Offer
from ..words import in_panel_words
from .advice import Advice
from .controls import Foldout, Text, holding, stack, theme_colour
from .frame_plot import FramePlot
from .plot import ConvergencePlot


class Outcome:
    """The panel lays its parts out."""

    def __init__(self, viewer: ViewerModel, rerun: Callable[[Mapping[str, Any]], None]) -> None:
        self._viewer = viewer
        self.status, self.notes, self.figures, self.advice = Text(), Text(), Text(), Advice(rerun)
        self.plot, self.frame_plot = ConvergencePlot(viewer), FramePlot(viewer)
        content = stack([holding(self.plot), self.figures], labels=False)
        self.details = Foldout("Details", "The solver's own figures, for each iteration.", content)
        self.details.set_open(True)
        for part in (self.advice.native, self.details.native, self.plot, self.frame_plot):
            part.hide()

    def begin(self, text: str) -> None:
        self.status.say(text)
        self.notes.say("")
        self._show_details("", [])
        self.frame_plot.show_series(None)
        self.advice.offer()

    def advance(self, progress: Progress) -> None:
        self.status.say(progress.text)
        if progress.record is not None:
            self.plot.add(progress.record)
            self._show_details(progress.details)

    def show(self, run: Run, lead: str = "", *, is_error: bool = False) -> None:
        """``lead`` comes before the run's own verdict."""
        summary = run.summary
        assert summary is not None
        registration, options = summary.registration, run.request.options
        colour = "error" if is_error else "warning" if registration.flag else None
        self.status.say(lead + summary.verdict, theme_colour(self._viewer, colour) if colour else None)
        self.notes.say("\n".join(map(in_panel_words, summary.notes)))
        self._show_details(summary.details, run.records)
        self.frame_plot.show_series(registration)
        is_sound_pair = not (registration.flag or run.request.is_series or run.request.is_epi)
        self.advice.offer(summary.doubts, polish=is_sound_pair and options.alpha == 0 and not options.polish)

    def fail(self, message: str) -> None:
        self.status.say(message, theme_colour(self._viewer, "error"))
        self.notes.say("")
        if isinstance(message, Offer):
            self.advice.offer(remedies=message.remedies)

    def _show_details(self, text: str, records: list[Any] | None = None) -> None:
        if records is not None:
            self.plot.records = list(records)
            self.plot.update()
        self.figures.say(text)
        self.plot.setVisible(bool(self.plot.records))
        self.details.native.setVisible(bool(text or self.plot.records))
