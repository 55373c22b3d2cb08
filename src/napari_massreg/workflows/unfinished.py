"""The hidden folder in which a large pair's solver keeps its work, and from which a stopped run resumes."""

import hashlib
import json
import os
import shutil
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.atomic import temporary_name
from ..core.run_folder import START_AGAIN
from ..errors import InputError

FOLDER = ".massreg-unfinished"


def key_of(given: Any, files: Sequence[Path]) -> str:
    """A name for a run, from what it was ``given`` and from its files' sizes and dates."""
    stamps = [
        (found.st_size, found.st_mtime_ns) if path.is_file() else path.name
        for path in files
        for found in [path.stat()]
    ]
    return hashlib.sha256(json.dumps([given, stamps], sort_keys=True, default=str).encode()).hexdigest()[:16]


@contextmanager
def resumable(folder: Path, key: str, overwrite: bool) -> Iterator[Path]:
    """Yield the path for the work of the run ``key`` in an owned ``folder``. It stays if the run is stopped.

    The work of another run is dropped only to ``overwrite``.
    """
    hidden = folder / FOLDER
    others = [path for path in hidden.glob("*") if path.is_dir() and path.name != key]
    if others and not overwrite:
        raise InputError(f"{folder} holds an unfinished run with other images or options. {START_AGAIN}")
    for path in others:
        shutil.rmtree(path)
    work = hidden / key
    is_new = not work.exists()
    try:
        yield work
    except InputError:
        if is_new and not any(work.rglob("*.npz")):  # bad input leaves nothing, unless work would be lost
            shutil.rmtree(hidden, ignore_errors=True)
        raise
    shutil.rmtree(hidden, ignore_errors=True)


class Leftover:
    """Finished work, moved aside. It is deleted with this object, or by the next run after this process."""

    def __init__(self, work: Path) -> None:
        self.path = work.absolute().parents[1] / temporary_name()
        os.rename(work, self.path)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
