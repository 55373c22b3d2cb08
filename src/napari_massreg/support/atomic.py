"""Write a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_KEPT_CHARACTERS = 40  # of the name's end: enough for any suffixes, and short of a file system's limit


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` if the block ends without an error.

    The temporary path is in the same folder and has the same suffixes, since writers choose a format by them.
    A file that is replaced keeps its permissions, and a symbolic link is written through.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".part-{secrets.token_hex(6)}-{Path(path).name[-_KEPT_CHARACTERS:]}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if str(error.filename) == str(temporary):  # name the file that the caller knows
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()
