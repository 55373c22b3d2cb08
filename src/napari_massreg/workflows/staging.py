"""Write outputs all or not at all, never over an input, and never over another file without leave."""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..core.atomic import STAGING, replacing_all
from ..core.image_folders import extra_entry
from ..errors import InputError
from ..io import dicom, ome_zarr
from ..io.formats import check_one_image


def check_free(folder: Path, names: Iterable[str], overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse before any work is done. ``inputs`` are all files that are read: see `InputImage.files`."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"The output {existing} is a file, where a folder is needed.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The folder {existing} cannot be written to. Choose another output.")
    for store in inputs:
        if store.is_dir() and ome_zarr.is_zarr(store) and folder.resolve().is_relative_to(store.resolve()):
            raise InputError(f"{folder} is part of the input {store}. Choose another output.")
    for path in (folder / name for name in names):
        if not os.path.lexists(path):
            continue
        if is_input(path, inputs):
            raise InputError(f"{path} is an input, and would be replaced. Choose another output.")
        if not overwrite:
            raise InputError(f"{path} exists. Choose another output, or pass --overwrite to replace it.")
        if path.is_dir():
            check_one_image(path)


def is_input(path: Path, inputs: Sequence[Path]) -> bool:
    """Whether it is one, under any spelling or link, holds one, or is a slice in a folder that is one."""
    if not path.exists():
        return False
    for source in filter(Path.exists, inputs):
        if source.samefile(path) or source.resolve().is_relative_to(path.resolve()):
            return True
        if source.is_dir() and source.samefile(path.parent) and path.is_file() and dicom.is_dicom(path):
            return True
    return False


@contextmanager
def staged(folder: Path, overwrite: bool, last: str = "", obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder whose entries move into ``folder`` on success; ``last`` vouches for the rest.

    ``obsolete`` are earlier outputs that go even if nothing takes their place. A failure changes nothing.
    """
    with ExitStack() as undo:
        for missing in [path for path in (*reversed(folder.parents), folder) if not path.exists()]:
            missing.mkdir(exist_ok=True)
            undo.callback(_remove_if_empty, missing)
        with replacing_all(folder, last) as new:
            yield new
            names = os.listdir(new)
            check_free(folder, names, overwrite, ())  # another run may have finished meanwhile
        undo.pop_all()
    for path in (folder / name for name in obsolete if name not in names):
        if not path.is_dir() or path.is_symlink():
            path.unlink(missing_ok=True)
        elif extra_entry(path) is None:
            shutil.rmtree(path)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def remove_staging(folder: Path) -> None:
    """Clear what a killed run left behind."""
    for leftover in folder.glob(STAGING + "*"):
        shutil.rmtree(leftover, ignore_errors=True)
