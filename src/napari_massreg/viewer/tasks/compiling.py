"""Compile what a goal needs, before its first run.

The compiler is Python, and would hold up the window from any thread. So a child process fills numba's cache
on disk, and this one only loads the kernels: ``python -m napari_massreg.viewer.tasks.compiling 2 exact``.
"""

import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba.core import event

from ...epi import correct_epi
from ...registration import warm_up

EPI = "epi"  # the one goal that is no preset

_POLL_SECONDS = 0.1

_loaded: set[tuple[int, str]] = set()


class _NotCached(BaseException):
    """Not an `Exception`, so that no solver takes it for a failure of its own."""


class _RefuseToCompile(event.Listener):
    """numba tells its listeners of a compilation only after it has looked in its cache."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, compilation: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCached

    def on_end(self, compilation: Any) -> None:
        pass


def compile_kernels(ndim: int, goal: str, stop: Callable[[], bool] = bool) -> None:
    """Get the goal's kernels ready for images of ``ndim`` axes, unless ``stop`` becomes true first."""
    if (ndim, goal) in _loaded:
        return
    try:
        with event.install_listener("numba:compile", _RefuseToCompile()):
            _exercise(ndim, goal)
    except _NotCached:
        _compile_in_child(ndim, goal, stop)
        if stop():
            return
        _exercise(ndim, goal)  # it compiles here after all if there is no cache that can be written to
    _loaded.add((ndim, goal))


def _compile_in_child(ndim: int, goal: str, stop: Callable[[], bool]) -> None:
    command = [sys.executable, "-P", "-m", __name__, str(ndim), goal]
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    hidden = getattr(subprocess, "CREATE_NO_WINDOW", 0)  # or Windows would open a console
    with suppress(OSError), subprocess.Popen(command, creationflags=hidden, **quiet) as child:
        while child.poll() is None and not stop():
            with suppress(subprocess.TimeoutExpired):
                child.wait(_POLL_SECONDS)
        child.kill()


def _exercise(ndim: int, goal: str) -> None:
    if goal == EPI:
        blob = np.exp(-np.square(np.indices((16,) * ndim) / 16 - 0.5).sum(axis=0) / 0.02)
        correct_epi(blob, np.roll(blob, 1, axis=0), axis=0)
    else:
        warm_up(ndim, goal)


if __name__ == "__main__":
    _exercise(int(sys.argv[1]), sys.argv[2])
