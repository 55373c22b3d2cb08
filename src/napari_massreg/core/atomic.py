"""Write files so that a failure leaves the old ones whole, and nothing else behind."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

STAGING = ".part-massreg-"

_KEPT_CHARACTERS = 40  # of the name's end: enough for any suffixes, and short of a file system's limit
_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` if the block ends without an error.

    The temporary path is in the same folder and has the same suffixes, since writers choose a format by them.
    A file that is replaced keeps its permissions, and a symbolic link is written through.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".part-{secrets.token_hex(6)}-{Path(path).name[-_KEPT_CHARACTERS:]}")
    try:
        with _reported_as(temporary, Path(path), Path(path)):
            yield temporary
            _finish(temporary, target)
            os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def replacing_all(folder: Path, last: str = "") -> Iterator[Path]:
    """Yield an empty folder, whose entries all move into ``folder`` if the block ends without an error.

    They replace files and folders of the same names. The entry ``last`` leaves first and arrives last, so
    that even after a crash it never stands beside a mixture of old and new.
    """
    staging = folder / f"{STAGING}{secrets.token_hex(6)}"
    new, old = staging / "new", staging / "old"
    try:
        with _reported_as(staging, folder, folder / last), _reported_as(new, folder, None):
            for made in (staging, new, old):
                made.mkdir()
            yield new
            names = sorted(os.listdir(new), key=lambda name: name == last)
            for name in names:
                _finish(new / name, folder / name)
            if len(names) == 1 and (new / names[0]).is_file():
                os.replace(new / names[0], folder / names[0])
            else:
                leaving = [name for name in reversed(names) if os.path.lexists(folder / name)]
                moves = [(folder / name, old / name) for name in leaving]
                _move_all(moves + [(new / name, folder / name) for name in names])
            shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)
        for emptied in (old, staging):  # old files that could not be moved back are kept
            with suppress(OSError):
                emptied.rmdir()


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
