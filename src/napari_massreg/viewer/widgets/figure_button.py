"""The button "Export figure…"."""

from collections.abc import Callable
from pathlib import Path

from napari.components import ViewerModel

from ..tasks.worker import message_for
from ..views.screenshot import save_figure
from .controls import ask_to_save, button

_FORMATS = {"PNG picture (*.png)": ".png", "SVG drawing (*.svg)": ".svg"}


class FigureButton:
    """``say(text, is_error)`` tells the user how it went."""

    def __init__(self, viewer: ViewerModel, say: Callable[[str, bool], None]) -> None:
        self._viewer, self._say = viewer, say
        self.button = button(
            "Export figure…", "Save the present view, with its colour scale and a scale bar.", self._ask
        )

    def export(self, path: str | Path) -> None:
        try:
            save_figure(self._viewer, Path(path))
        except Exception as error:
            self._say(message_for(error), True)
        else:
            self._say(f"Saved “{Path(path).name}”.", False)

    def _ask(self) -> None:
        if path := ask_to_save(self.button.native, "Export the figure", _FORMATS):
            self.export(path)
