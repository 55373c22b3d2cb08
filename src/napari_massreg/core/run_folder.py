"""One owner for a run's folder: a lock, and the list of what the run there has written.

A run first owns the folder, and then replaces all that `written` lists, in one step that the next owner
completes if it is cut off. The list is read from the run's own records, so a finished folder needs no
further file, and one of an earlier release is treated like any other.
"""

import errno
import json
import os
import re
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from .atomic import clear_leftovers, made_if_missing, replacing_all
from .image_folders import extra_entry

T = TypeVar("T")

LOCK = ".massreg.lock"
REPORT, PAGE, WINDOW_STATE = "report.json", "report.html", "napari.json"
MANIFEST, FRAMES = "series.json", "frames"
JOURNAL, MOVIE_FRAMES, REFERENCE = "movie.blocks", "movie.frames.npy", "reference.npy"
SUMMARY, SUMMARY_PAGE = "summary.csv", "summary.html"
START_AGAIN = "Choose another folder, or overwrite this one to start again."

_PAGE_MARK = b'<meta name="generator" content="napari-massreg'
_MARKS = {  # what tells our file from a user's of the same name, near its start
    REPORT: b'"napari-massreg report"',
    MANIFEST: b'"napari-massreg series"',
    SUMMARY: "\ufeffname,verdict,remark,".encode(),
    PAGE: _PAGE_MARK,
    SUMMARY_PAGE: _PAGE_MARK,
    WINDOW_STATE: b'"looks"',
}
_MARK_WITHIN = 512  # bytes
_FRAME_FILE = re.compile(r"\d{4,}\.(json|massreg|nii\.gz|(covered\.|mass_change\.)?npy)")
_CANNOT_LOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)

_owners: dict[str, "RunFolder"] = {}  # those in this process, by real path


class RunFolder:
    """A folder that is owned. Given as an output, it lets a part of the run work under the same lock."""

    def __init__(self, path: Path, is_input: Callable[[Path], bool]) -> None:
        self.path, self.is_input = path, is_input
        self.paused_in: int | None = None  # the thread that holds its unfinished iterator
        self.held = ExitStack()

    def __fspath__(self) -> str:
        return os.fspath(self.path)


@contextmanager
def owning(
    folder: str | os.PathLike[str],
    is_input: Callable[[Path], bool] = lambda path: False,
    *,
    resumes: bool = False,
) -> Iterator[RunFolder]:
    """Lock a folder, and clear up after a run that was killed. A folder that is in use is refused.

    No file for which ``is_input`` holds is removed. A run that ``resumes`` takes over from an iterator that
    its own thread has left unfinished, as after Ctrl-C in a notebook.
    """
    if isinstance(folder, RunFolder):
        yield folder
        return
    owner, key = RunFolder(Path(folder), is_input), os.path.realpath(folder)
    if owner.path.exists() and not owner.path.is_dir():
        raise InputError(f"The output {owner.path} is a file. Name a folder.")
    if resumes and (earlier := _owners.get(key)) and earlier.paused_in == threading.get_ident():
        earlier.held.close()
    with owner.held as held:
        held.enter_context(made_if_missing(owner.path.absolute()))
        if held.enter_context(_locked(owner.path)):
            for place in (owner.path, owner.path / FRAMES):
                clear_leftovers(place, as_owner=True)
        _owners[key] = owner
        held.callback(_owners.pop, key, None)
        yield owner


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """The system releases the lock however its process ends. Yields False where nothing can be locked."""
    from filelock import FileLock, Timeout

    path = folder.absolute() / LOCK
    lock = FileLock(path, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by another run. Wait until that has ended, or choose another folder."
        ) from None
    except OSError as error:
        if error.errno not in _CANNOT_LOCK and os.access(folder, os.W_OK):
            raise
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):  # filelock tries anew if it gets a removed file; on Windows it removes it
            path.unlink()
        lock.release()


def owned_steps(
    folder: str | os.PathLike[str], overwrite: bool, start: Callable[[], Iterable[T]]
) -> Iterator[T]:
    """The steps of ``start()``, which is called at once. The folder is owned until they end or are closed."""

    def steps() -> Generator[Any, None, None]:
        with owning(folder, resumes=not overwrite) as owner, closing(each for each in start()) as inner:
            key = os.path.realpath(folder)
            for step in chain([None], inner):
                owner.paused_in = None if owner is folder else threading.get_ident()
                yield step
                owner.paused_in = None
                if _owners.get(key) is not owner:
                    raise InputError(f"A later run has taken over {owner.path}. Use that run's steps.")

    next(started := steps())
    return started


def check_vacant(folder: Path, overwrite: bool) -> None:
    """Refuse to put a run beside another, or in place of a whole batch."""
    if is_ours(folder / SUMMARY):
        raise InputError(f"{folder} holds a batch. Choose another folder.")
    if not overwrite:
        check_no_run(folder)


def check_no_run(folder: Path) -> None:
    for name in (REPORT, MANIFEST):
        if is_ours(folder / name):
            raise InputError(f"{folder} holds another run, since {name} exists. {START_AGAIN}")


@contextmanager
def replacing_run(folder: Path, last: str, earlier: Iterable[Path]) -> Iterator[Path]:
    """Yield an empty folder, whose entries take the place of the ``earlier`` files of an owned ``folder``.

    ``last`` is the entry that vouches for the rest. Inputs stay, and so does an image's folder to which a
    user has added something. A failure changes nothing.
    """
    is_input, had_frames = _owners[os.path.realpath(folder)].is_input, is_ours(folder / MANIFEST)

    def leaving() -> Iterator[str]:
        for path in earlier:
            if not is_input(path) and (path.is_symlink() or not path.is_dir() or not extra_entry(path)):
                yield str(path.relative_to(folder))

    with replacing_all(folder, last, leaving(), as_owner=True) as new:
        yield new
    if had_frames:
        with suppress(OSError):
            (folder / FRAMES).rmdir()


def written(folder: Path) -> list[Path]:
    """All that the run in a folder has written. The files that vouch for others come before those."""
    found = reported(folder)
    if is_ours(folder / MANIFEST):
        found += [folder / MANIFEST, *series_files(folder)]
    # The window writes its state before the run that it belongs to, so alone it is no earlier run's.
    names = [WINDOW_STATE] * bool(found) + [SUMMARY, SUMMARY_PAGE, PAGE]
    return list(dict.fromkeys(found + [folder / name for name in names if is_ours(folder / name)]))


def reported(folder: Path) -> list[Path]:
    """A run's report, its page and the outputs that it lists."""
    if not is_ours(folder / REPORT):
        return []
    try:
        names = json.loads((folder / REPORT).read_bytes())["files"]
        present = set(os.listdir(folder))
        listed = [name for name in names if name in present] if isinstance(names, list) else []
    except (ValueError, LookupError, TypeError, RecursionError):
        listed = []
    return [folder / name for name in (REPORT, *[PAGE] * is_ours(folder / PAGE), *listed)]


def series_files(folder: Path) -> list[Path]:
    """The files in which a series keeps its frames."""
    others = [folder / FRAMES / REFERENCE, folder / JOURNAL, folder / MOVIE_FRAMES]
    return frame_files(folder) + [path for path in others if path.exists()]


def frame_files(folder: Path) -> list[Path]:
    return [path for path in (folder / FRAMES).glob("*") if _FRAME_FILE.fullmatch(path.name)]


def is_ours(path: Path) -> bool:
    """Whether a report, page, summary or state is one that we wrote."""
    try:
        with path.open("rb") as file:
            return _MARKS.get(path.name, _PAGE_MARK) in file.read(_MARK_WITHIN)
    except OSError:
        return False
