"""Decide when a run can afford to show its iterate."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

from .worker import Job

_SHORTEST_PAUSE = 1.0
_PAUSE_PER_COST = 8
_SECONDS_PER_PIXEL = 2e-6
_LONGEST_DRAWING = 0.4  # adding the layers takes longer, but happens once


class Throttle:
    def __init__(self, job: Job, pixels: int = 0) -> None:
        """``pixels`` have to be warped for a preview, which sets the wait for the first."""
        self._job, self._cost = job, _SECONDS_PER_PIXEL * pixels
        self._start = self._last = perf_counter()

    def is_due(self, progress: float) -> bool:
        """Not too soon after the last preview, nor just before the result."""
        now = perf_counter()
        ends_soon = (now - self._start) * (1 - progress) < _SHORTEST_PAUSE * progress
        return not ends_soon and now - self._last >= max(_SHORTEST_PAUSE, _PAUSE_PER_COST * self._cost)

    def timed(self, preview: Iterator[Any]) -> Iterator[Any]:
        start = perf_counter()
        yield from preview
        built = perf_counter()
        # Drawing is Python too: beside a running solver, it would stall the window for twice as long.
        self._job.wait_for_delivery()
        self._last = perf_counter()
        self._cost = built - start + min(self._last - built, _LONGEST_DRAWING)
