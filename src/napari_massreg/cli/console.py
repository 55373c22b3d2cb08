"""What the command says, and how it ends. Results go to standard output, and the rest to standard error."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from typing import Any, TextIO

BAR = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def complain(message: str, code: Exit) -> int:
    _print("massreg: " + message, sys.stderr)
    return int(code)


def say(message: str) -> None:
    _print(message, sys.stdout)


def warn(messages: Iterable[str], kind: str = "warning") -> None:
    for message in messages:
        _print(f"massreg: {kind}: {message}", sys.stderr)


def show_log(name: str) -> None:
    """Print the warnings that a part of the package logs while it waits for a cluster."""
    logging.getLogger("distributed.client").disabled = True  # it logs a traceback for each lost connection
    logging.getLogger(name).handlers = [_Warnings(logging.WARNING)]


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn([record.getMessage()])


def _print(message: str, stream: TextIO | None) -> None:
    if "utf" not in (getattr(stream, "encoding", None) or "utf").lower():
        message = message.replace("→", "->")
    print(" ".join(message.splitlines()), file=stream)


def progress_bar(quiet: bool, **settings: Any) -> Any:
    from tqdm import tqdm

    # In a log file every redraw stays, so it gets fewer.
    return tqdm(disable=quiet, mininterval=0.1 if sys.stderr.isatty() else 5, **settings)


@contextmanager
def tile_progress(quiet: bool) -> Iterator[None]:
    """Show a bar for each pass over the tiles of a large image that takes more than a moment."""
    from ..workflows.tiles import watched_by

    bars: dict[str, Any] = {}

    def show(activity: str, done: float) -> None:
        if activity not in bars:
            shown.close()
            bars.clear()
            bar = progress_bar(quiet, total=100, bar_format=BAR, postfix=activity, leave=False, delay=1)
            bars[activity] = shown.enter_context(bar)
        bars[activity].update(int(100 * done) - bars[activity].n)

    with ExitStack() as shown, watched_by(show):
        yield
