"""Pixels that are read on demand, from files that may be replaced meanwhile."""

import gc
import io
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

import numpy as np

from ..errors import InputError
from .failures import Refusal, reading
from .image import Header, Image, Index

LARGEST_KEPT = 2**30  # bytes of an image that `keep_in_memory` reads

_MOST_WATCHED = 32  # files of one image; each read looks at all of them twice
_MOST_REOPENED = 4  # two images and their masks
_CLOCK_TICK = 3.0  # seconds; FAT counts times in steps of two

_alive: "weakref.WeakSet[Pixels]" = weakref.WeakSet()
_reopened: dict[UUID, Callable[[Index], Any]] = {}  # the latest comes last
_reopening = threading.Lock()


@dataclass(frozen=True)
class _Stamp:
    """What tells that a file is no longer the one that was opened."""

    path: Path
    size: int
    modified: int
    inode: int | None  # only of a file so new that its successor may get the same time: some shares renumber

    @classmethod
    def of(cls, path: Path) -> "_Stamp":
        found = path.stat()
        is_new = abs(time.time() - found.st_mtime) < _CLOCK_TICK
        return cls(path.absolute(), found.st_size, found.st_mtime_ns, found.st_ino if is_new else None)

    def holds(self) -> bool:
        now = self.path.stat()
        is_same_file = self.inode in (None, now.st_ino)
        return is_same_file and (now.st_size, now.st_mtime_ns) == (self.size, self.modified)


class Pixels:
    """Reads part of a file's stored array, unless the file has changed since its header was read.

    ``files`` are all that it is read from. A pickled copy opens them anew, once in each process, through
    ``reopen``. Given a number, that opens another level of the file's pyramid.
    """

    def __init__(
        self,
        files: Sequence[Path],
        header: Header,
        load: Callable[[Index], Any],
        reopen: Callable[..., Image],
    ) -> None:
        self._name, self._header, self.reopen, self._key = files[0], header, reopen, uuid4()
        self._load: Callable[[Index], Any] | None = load
        self._files = [path.absolute() for path in files]
        self._stamps = [_Stamp.of(path) for path in _watched(files)]
        self._kept: np.ndarray | None = None
        _alive.add(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_load": None}

    def __call__(self, index: Index) -> np.ndarray:
        index = (*index, *[slice(None)] * (len(self._header.axes) - len(index)))
        if self._kept is not None:
            return np.array(self._kept[index])
        with reading(self._name):
            self._check()
            try:
                self._load = self._load or self._reopened()
                return np.asarray(self._load(index), self._header.dtype)
            finally:
                self._check()

    def _reopened(self) -> Callable[[Index], Any]:
        """Each task of a cluster brings a copy of its own, and all should share what was unpacked."""
        with _reopening:
            load = _reopened.pop(self._key, None) or self.reopen().load
            _reopened[self._key] = load
            if len(_reopened) > _MOST_REOPENED:
                del _reopened[next(iter(_reopened))]
        return load

    def _check(self) -> None:
        # A missing slice costs no other, and its own read says that it is gone.
        stamps = [*self._stamps[:1], *(stamp for stamp in self._stamps[1:] if stamp.path.exists())]
        if not all(stamp.holds() for stamp in stamps):
            raise Refusal("it has changed since it was opened. Open it again")

    def reads(self, paths: Sequence[Path]) -> bool:
        """Whether it depends on one of these files or folders, as they are now."""
        with suppress(OSError, Refusal):
            self._check()
            own = [file.resolve() for file in self._files if self._kept is None]
            return any(file.is_relative_to(path) for path in map(Path.resolve, paths) for file in own)
        return False

    def keep(self) -> None:
        """Read all pixels, and need the file no longer."""
        if math.prod(self._header.shape) * self._header.dtype.itemsize > LARGEST_KEPT:
            raise InputError(
                f"{self._name} is open, and too large to keep in memory while it is replaced. "
                "Choose another name."
            )
        self._kept = self(())


def keep_in_memory(paths: Sequence[Path]) -> None:
    """Make the open images that read these files or folders independent of them, before they are replaced."""
    if any(pixels.reads(paths) for pixels in list(_alive)):
        gc.collect()  # a layer that was closed may linger
        for pixels in list(_alive):
            if pixels.reads(paths):
                pixels.keep()


def _watched(files: Sequence[Path]) -> list[Path]:
    """A folder's own time changes with any note that is put into it, so one of its headers stands for it."""
    found = [path for path in files if path.is_file()]
    for folder in (path for path in files if path.is_dir()):
        for pattern in (".zarray", "*/.zarray", "*/zarr.json", "zarr.json"):
            if headers := [path for path in sorted(folder.glob(pattern)) if path.parent != folder / "labels"]:
                found.append(headers[0])
                break
    return found[:: len(found) // _MOST_WATCHED + 1]


class ClosedBetweenReads(io.RawIOBase):
    """A file to read and seek in, which holds no handle: Windows cannot replace a file that is open."""

    def __init__(self, path: Path) -> None:
        self._path, self._position = path.absolute(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._path.stat().st_size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        with self._path.open("rb") as file:
            file.seek(self._position)
            count = file.readinto(buffer)
        self._position += count
        return count
