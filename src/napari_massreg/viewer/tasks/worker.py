"""A thread that runs generators one after another, and hands what they yield to the event loop.

napari's own generator worker loses a `RuntimeError`, and a cancelled one cannot hand over a last result.
"""

import logging
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from ...assess.doubt import Doubt
from ...errors import InputError
from ...large.limits import TooLargeForExact
from ...workflows.aligned import NoOverlapError
from ...workflows.tiles import watched_by
from ...workflows.wording import too_large_words
from ..words import in_panel_words
from .messages import Progress

_POLL_MILLISECONDS = 15
_SECONDS_PER_POLL = 0.03
_LONGEST_WAIT = 2.0
_SWITCH_SECONDS = 0.0005

_log = logging.getLogger(__name__)
_intervals: list[float] = []  # one for each running job: the interpreter's switch interval before it
_interval_lock = threading.Lock()


@contextmanager
def _switching_often() -> Iterator[None]:
    """After each call into Qt, the event loop waits a whole interval for a thread that runs Python."""
    with _interval_lock:
        _intervals.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_SWITCH_SECONDS, _intervals[-1]))
    try:
        yield
    finally:
        with _interval_lock:
            sys.setswitchinterval(_intervals.pop())


class _Cancelled(Exception):
    """Ends a task in the middle of a pass over a large image."""


class _Tile(Progress):
    """The progress of a pass over a large image."""


class Offer(str):
    """The message of an error, with ``remedies`` that one click applies."""

    remedies: tuple[Doubt, ...] = ()


@dataclass(eq=False)
class Job:
    """A task's line to the event loop."""

    task: Callable[["Job"], Iterator[Any]]
    receive: Callable[[Any], None]
    finish: Callable[[str | None], None]  # gets the message of an error, if there was one
    cancelled: bool = False  # wind up, and hand over what there is
    dropped: bool = False  # nobody listens any more
    undelivered: deque[Any] = field(default_factory=deque)
    error: str | None = None
    on_tile: Callable[[Progress], None] | None = (
        None  # in the event loop, as a pass over a large image goes on
    )

    def run(self) -> None:
        try:
            with _switching_often(), watched_by(self._before_tile):
                for item in self.task(self):
                    if self.dropped or not threading.main_thread().is_alive():
                        return
                    self.undelivered.append(item)
        except _Cancelled:
            pass
        except BaseException as error:  # a compiled library's panic is no Exception
            self.error = message_for(error)

    def _before_tile(self, activity: str, done: float) -> None:
        if self.cancelled or self.dropped or not threading.main_thread().is_alive():
            raise _Cancelled
        if self.on_tile is not None:
            self.undelivered.append(_Tile(done, f"{activity}: {done:.0%}…"))

    def send(self, item: Any) -> None:
        """For a callback, which cannot yield."""
        self.undelivered.append(item)

    def wait_for_delivery(self) -> None:
        """Block the task until the event loop has dealt with all that it has yielded."""
        self.undelivered.append(reached := threading.Event())
        reached.wait(_LONGEST_WAIT)


def message_for(error: BaseException) -> str:
    if isinstance(error, NoOverlapError):
        return f"{error} Give the layers one scale and unit, move one, or tick “pixel on pixel”."
    if isinstance(error, TooLargeForExact):
        offer = Offer(too_large_words(error))
        offer.remedies = (
            Doubt(
                "Tracking takes images of any size, and keeps the total too.",
                "",
                {"preset": "track"},
                "Track the motion",
            ),
            Doubt(
                "An exact match can be solved on binned images, and still gives results of the full size.",
                "",
                {"binning": error.binning},
                f"Match exactly, binned by {error.binning}",
            ),
        )
        return offer
    if isinstance(error, InputError):
        return in_panel_words(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Choose a mask or a coarser resolution, or give a series a folder."
    if isinstance(error, OSError) and error.strerror:
        return f"Cannot use {error.filename or 'the folder'}: {error.strerror}."
    _log.error("napari-massreg failed", exc_info=error)
    return f"Failed with {type(error).__name__}: {error}"


class Worker:
    def __init__(self, owner: QWidget) -> None:
        self._waiting: dict[str, Job] = {}
        self._running: tuple[str, Job, threading.Thread] | None = None
        self._timer = QTimer(owner)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._running is not None or bool(self._waiting)

    def submit(self, key: str, job: Job) -> None:
        """Queue a job, in place of a waiting one with the same key."""
        self._waiting[key] = job
        self._timer.start()

    def cancel(self, key: str) -> None:
        if self._running is not None and self._running[0] == key:
            self._running[1].cancelled = True
        if job := self._waiting.pop(key, None):
            job.cancelled = True
            job.finish(None)

    def drop(self, key: str | None = None) -> None:
        """Stop the jobs with this key, or all of them, and deliver nothing more from them."""
        self._waiting = {other: job for other, job in self._waiting.items() if key not in (None, other)}
        if self._running is not None and key in (None, self._running[0]):
            self._running[1].cancelled = self._running[1].dropped = True

    def _poll(self) -> None:
        if self._running is not None:
            _, job, thread = self._running
            ended = not thread.is_alive()
            self._deliver(job)
            if not ended or (job.undelivered and not job.dropped):
                return
            self._running = None
            if not job.dropped:
                job.finish(job.error)
        if not self._waiting:
            self._timer.stop()
            return
        key = next(iter(self._waiting))
        job = self._waiting.pop(key)
        # Not a daemon: Python must not shut down under a running compiler.
        self._running = key, job, threading.Thread(target=job.run, name="massreg-viewer")
        self._running[2].start()

    def _deliver(self, job: Job) -> None:
        """Briefly, so that the window repaints between one layer and the next."""
        start = perf_counter()
        while job.undelivered and not job.dropped and perf_counter() - start < _SECONDS_PER_POLL:
            if isinstance(item := job.undelivered.popleft(), threading.Event):
                item.set()
                continue
            try:
                job.on_tile(item) if job.on_tile and isinstance(item, _Tile) else job.receive(item)
            except Exception as error:
                job.cancelled = job.dropped = True
                job.finish(message_for(error))
