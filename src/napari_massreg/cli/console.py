"""What the command says, and how it ends. Results go to standard output, and the rest to standard error."""

import sys
from collections.abc import Iterable
from enum import IntEnum
from typing import Any


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def complain(message: str, code: Exit) -> int:
    print("massreg:", " ".join(message.splitlines()), file=sys.stderr)
    return int(code)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print("massreg: warning:", message, file=sys.stderr)


def progress_bar(quiet: bool, **settings: Any) -> Any:
    from tqdm import tqdm

    # In a log file every redraw stays, so it gets fewer.
    return tqdm(disable=quiet, mininterval=0.1 if sys.stderr.isatty() else 5, **settings)
