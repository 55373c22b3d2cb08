"""Let the event loop go first. It shares the interpreter's lock with every worker."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter, sleep

_SWITCH_SECONDS = 0.0005
_BUSY_AFTER = 0.03  # seconds without a poll
_BLOCKED_AFTER = 1.0  # by then the event loop may be waiting for a lock that the worker holds
_NAP = 0.005

_intervals: list[float] = []  # one for each running job: the interpreter's switch interval before it
_interval_lock = threading.Lock()


@contextmanager
def switching_often() -> Iterator[None]:
    """After each call into Qt, the event loop waits a whole interval for a thread that runs Python."""
    with _interval_lock:
        _intervals.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_SWITCH_SECONDS, _intervals[-1]))
    try:
        yield
    finally:
        with _interval_lock:
            sys.setswitchinterval(_intervals.pop())


@contextmanager
def giving_way(last_poll: Callable[[], float]) -> Iterator[None]:
    """Pause this thread's Python while the event loop is busy, as it is with a new layer.

    Imports and the compiler offer no place to pause, but they set off the garbage collector all the time.
    Pausing there also puts off a full collection, which holds the lock throughout. Kernels run on.
    """
    thread = threading.get_ident()

    def pause(phase: str, info: object) -> None:
        if phase == "start" and threading.get_ident() == thread:
            while _BUSY_AFTER < perf_counter() - last_poll() < _BLOCKED_AFTER:
                sleep(_NAP)

    gc.callbacks.append(pause)
    try:
        yield
    finally:
        gc.callbacks.remove(pause)
