"""Turn whatever goes wrong while a file is read into one line, in any number of threads."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..errors import InputError

EXTRA = 'Install it with: pip install "napari-massreg[formats]"'

_ITK_PREAMBLE = re.compile(r".*ERROR: (\w+\(\w+\): )?")
_CHATTY_LIBRARIES = ("tifffile", "nibabel.global", "pydicom")
_LONGEST_CAUSE = 160

_log: ContextVar[list[logging.LogRecord] | None] = ContextVar("log", default=None)


class Refusal(Exception):
    """Why a file cannot be used, as a clause that follows "Cannot read FILE:"."""


class _MatchesWhileReading(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _log.get() is not None


class _WarningWhileReading(Warning, metaclass=_MatchesWhileReading):
    """Any warning of a thread that is reading. `warnings.catch_warnings` would act on all threads."""


def _passes(record: logging.LogRecord) -> bool:
    log = _log.get()
    if log is not None and record.levelno >= logging.WARNING:
        log.append(record)
    return log is None


@contextmanager
def reading(path: Path) -> Iterator[list[logging.LogRecord]]:
    """Turn whatever a library raises into a one-line `InputError`, and collect what it logs."""
    for name in _CHATTY_LIBRARIES:
        logging.getLogger(name).addFilter(_passes)
    if not warnings.filters or warnings.filters[0][2] is not _WarningWhileReading:
        warnings.simplefilter("ignore", _WarningWhileReading)
    log: list[logging.LogRecord] = []
    token = _log.set(log)
    try:
        yield log
    except (InputError, MemoryError):
        raise
    except Refusal as error:
        raise InputError(f"Cannot read {path}: {_one_line(error)}.") from error
    except ImportError as error:
        raise InputError(f"Cannot read {path}: it needs the package {error.name}. {EXTRA}") from error
    except (FileNotFoundError, PermissionError) as error:
        other = f" ({error.filename})" if error.filename and str(error.filename) != str(path) else ""
        raise InputError(f"Cannot read {path}: {error.strerror or error}{other}.") from error
    except Exception as error:  # each library reports damage through types of its own
        cause = _ITK_PREAMBLE.sub("", _one_line(error)[-10 * _LONGEST_CAUSE :])[-_LONGEST_CAUSE:].rstrip(".")
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged or not what its name says "
            f"({cause or type(error).__name__})."
        ) from error
    finally:
        _log.reset(token)


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())
