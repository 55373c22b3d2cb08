"""Write files so that a failure leaves the old ones whole, and nothing else behind."""

import errno
import json
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

STAGING = ".part-massreg-"

_TEMPORARY = re.compile(
    r"\.part-(?:massreg-(?:(?P<host>h\w{8})-(?P<pid>\d{1,9})-)?|[0-9a-f]{12}-).*", re.DOTALL
)
_PLAN = "leaving.json"  # in a staging folder, from when all new files are whole until all have moved
_GIVEN_UP = 7 * 86_400  # seconds, after which another machine's temporary file counts as abandoned
_KEPT_CHARACTERS = 40  # of the name's end: enough for any suffixes, and short of a file system's limit
_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` if the block ends without an error.

    The temporary path is in the same folder and has the same suffixes, since writers choose a format by them.
    A file that is replaced keeps its permissions, and a symbolic link is written through.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f"{temporary_name()}-{Path(path).name[-_KEPT_CHARACTERS:]}")
    try:
        with _reported_as(temporary, Path(path), Path(path)):
            yield temporary
            _finish(temporary, target)
            os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def replacing_all(
    folder: Path, last: str = "", obsolete: Iterable[str] = (), *, as_owner: bool = False
) -> Iterator[Path]:
    """Yield an empty folder, whose entries all move into ``folder`` if the block ends without an error.

    The ``obsolete`` ones leave first, in their order, and then those of the same names. The entry ``last``
    arrives last, so that it never stands beside a mixture of old and new. If the process is killed in
    between, `clear_leftovers` completes the change.
    """
    staging = folder / (f"{STAGING}run-{secrets.token_hex(4)}" if as_owner else temporary_name())
    new, old = staging / "new", staging / "old"
    try:
        with _reported_as(staging, folder, folder / last), _reported_as(new, folder, None):
            for made in (staging, new, old):
                made.mkdir()
            yield new
            names = sorted(os.listdir(new), key=lambda name: name == last)
            for name in names:
                _finish(new / name, folder / name)
            leaving = dict.fromkeys([*obsolete, *reversed(names)])
            if len(leaving) == 1 and (new / next(iter(leaving))).is_file():
                os.replace(new / names[0], folder / names[0])
                return
            times = {name: found for name in leaving if (found := _modified(folder / name)) is not None}
            (staging / _PLAN).write_text(json.dumps({"leaving": times, "arriving": names}), "ascii")
            _finish(staging / _PLAN, staging / _PLAN)
            moves = [(folder / name, old / str(number)) for number, name in enumerate(times)]
            _move_all(moves + [(new / name, folder / name) for name in names])
            _remove_staging(staging)
    finally:
        with suppress(OSError):
            if not (old.exists() and os.listdir(old)):  # else they could not be moved back
                _remove_staging(staging)


def clear_leftovers(folder: Path, *, as_owner: bool = False) -> None:
    """Remove the temporary files of writers that were killed, and complete a change that one had begun.

    Those of a run name no process, so only the next owner of the folder knows that they are abandoned.
    """
    for name in os.listdir(folder) if folder.is_dir() else ():
        if not (match := _TEMPORARY.fullmatch(name)):
            continue
        path = folder / name
        if not (_has_ended(match["host"], int(match["pid"]), path) if match["pid"] else as_owner):
            continue
        if path.is_dir() and not path.is_symlink():
            with suppress(FileNotFoundError):  # another process is clearing it too
                _complete(path)
            _remove_staging(path)
        else:
            with suppress(OSError):
                path.unlink()


@contextmanager
def made_if_missing(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and remove those of them again that stay empty."""
    with ExitStack() as undo:
        for missing in [path for path in (*reversed(folder.parents), folder) if not path.exists()]:
            missing.mkdir(exist_ok=True)
            undo.callback(_remove_if_empty, missing)
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _host() -> str:
    return f"h{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def temporary_name() -> str:
    return f"{STAGING}{_host()}-{os.getpid()}-{secrets.token_hex(4)}"


def _has_ended(host: str, pid: int, path: Path) -> bool:
    import psutil

    if host == _host():
        return not psutil.pid_exists(pid)
    return (modified := _modified(path)) is not None and time.time() - modified / 1e9 > _GIVEN_UP


def _modified(path: Path) -> int | None:
    try:
        return path.lstat().st_mtime_ns
    except OSError:
        return None


def _complete(staging: Path) -> None:
    """Make the moves that are left of a plan. A file that anyone has written since then stays."""
    folder, new = staging.parent, staging / "new"
    try:
        plan = json.loads((staging / _PLAN).read_bytes())
        leaving, arriving = (
            dict(plan["leaving"]),
            [name for name in plan["arriving"] if name in os.listdir(new)],
        )
    except (ValueError, LookupError, TypeError):  # it was cut short, so nothing has moved
        return
    for number, (name, modified) in enumerate(leaving.items()):
        is_within = not Path(name).is_absolute() and ".." not in Path(name).parts
        place = staging / "old" / str(number)
        if is_within and not os.path.lexists(place) and _modified(folder / name) == modified:
            os.replace(folder / name, place)
    for name in arriving:
        if not os.path.lexists(folder / name):
            os.replace(new / name, folder / name)


def _remove_staging(staging: Path) -> None:
    with suppress(OSError):
        (staging / _PLAN).unlink(missing_ok=True)  # first: it must not outlive any of its files
        shutil.rmtree(staging, ignore_errors=True)


def _finish(written: Path, target: Path) -> None:
    """Some file systems tell of a full disk only when the data are flushed."""
    for path in written.rglob("*") if written.is_dir() else [written]:
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
    if written.is_dir() == target.is_dir():
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            shutil.copymode(target, written)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise


@contextmanager
def _reported_as(temporary: Path, known: Path, unnamed: Path | None) -> Iterator[None]:
    """Make an error name the path that the caller knows; a failed write names none by itself."""
    try:
        yield
    except OSError as error:
        if isinstance(error.filename, str | Path) and Path(error.filename).is_relative_to(temporary):
            name = known / Path(error.filename).relative_to(temporary)
        elif error.filename is None and error.errno in _WRITE_ERRORS and unnamed:
            name = unnamed
        else:
            raise
        raise type(error)(error.errno, error.strerror, os.fspath(name)) from error
