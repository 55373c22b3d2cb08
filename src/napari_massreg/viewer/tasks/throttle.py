"""Decide when a run can afford to show its iterate."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

from .worker import Job

_SHORTEST_PAUSE = 0.5
_PAUSE_PER_COST = 8
_LONGEST_DRAWING = 0.25  # adding layers takes longer, but happens once


class Throttle:
    def __init__(self, job: Job) -> None:
        self._job, self._last, self._building, self._drawn = job, perf_counter(), 0.0, 0.0

    @property
    def due(self) -> bool:
        drawing = min(self._job.receiving_seconds - self._drawn, _LONGEST_DRAWING)
        pause = max(_SHORTEST_PAUSE, _PAUSE_PER_COST * (self._building + drawing))
        return perf_counter() - self._last >= pause

    def timed(self, preview: Iterator[Any]) -> Iterator[Any]:
        start, self._drawn = perf_counter(), self._job.receiving_seconds
        yield from preview
        self._last = perf_counter()
        self._building = self._last - start
