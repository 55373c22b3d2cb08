"""Doubts about a result, and offers to improve it, each with a button that does so."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import Container, PushButton
from qtpy.QtGui import QColor

from ...assess.doubt import Doubt
from ...workflows.colours import ORANGE
from ..words import in_panel_words, settings_words
from .controls import SPACING, Text, button

_POLISH = "What is left is the detail that was smoothed away before solving."


class Advice(Container):
    def __init__(self, rerun: Callable[[Mapping[str, Any]], None] | None) -> None:
        """``rerun`` gets the options to run again with. Without it there are no buttons."""
        super().__init__(labels=False)
        self._rerun = rerun
        self.buttons: dict[str, PushButton] = {}
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)

    @property
    def text(self) -> str:
        return "\n".join(part.value for part in self if isinstance(part, Text))

    def offer(
        self, doubts: Sequence[str] = (), *, polish: bool = False, remedies: Sequence[Doubt] = ()
    ) -> None:
        """``remedies`` are ways out of a refusal."""
        for part in list(self):
            self.remove(part)
            part.native.deleteLater()
        self.buttons = {}
        for doubt in doubts:
            doubt = doubt if isinstance(doubt, Doubt) else Doubt(doubt)
            text = doubt.finding if doubt.remedy else doubt
            if doubt.remedy and self._rerun is None:
                text += f" Register again with {settings_words(doubt.remedy)}."
            self._add(f"⚠ {in_panel_words(text)}", QColor(ORANGE), doubt.action, doubt.remedy)
        for each in remedies:
            self._add(each, None, each.action, each.remedy)
        if polish:
            self._add(_POLISH, None, "Polish: match that too", {"polish": True})
        self.native.setVisible(bool(len(self)))

    def _add(self, sentence: str, colour: QColor | None, action: str, remedy: Mapping[str, Any]) -> None:
        self.append(text := Text())
        text.say(sentence, colour, filled=True)
        if self._rerun is not None and remedy and action not in self.buttons:
            self.buttons[action] = button(
                action, f"Register again with {settings_words(remedy)}.", partial(self._rerun, remedy)
            )
            self.append(self.buttons[action])
