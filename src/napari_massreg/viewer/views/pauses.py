"""Wait for a pause in a slider's movement, before costly work that follows it."""

import math
from collections.abc import Callable
from time import perf_counter

from qtpy.QtCore import QObject, QTimer

_SHORT_MILLISECONDS = 50
_LONG_MILLISECONDS = 400


class AfterPause:
    """A single step is followed at once. While a movie plays, nothing is done until it stops."""

    def __init__(self, action: Callable[[], None], owner: QObject | None = None) -> None:
        self.timer, self._last = QTimer(owner), -math.inf
        self.timer.setSingleShot(True)
        self.timer.timeout.connect(action)

    def soon(self) -> None:
        self.timer.start(_SHORT_MILLISECONDS)

    def slider_moved(self) -> None:
        before, self._last = self._last, perf_counter()
        is_moving = 1000 * (self._last - before) < 2 * _LONG_MILLISECONDS
        self.timer.start(_LONG_MILLISECONDS if is_moving else _SHORT_MILLISECONDS)
