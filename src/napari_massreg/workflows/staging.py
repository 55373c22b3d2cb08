"""Write outputs all or not at all, never over an input, and never over another file without leave."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..core.atomic import clear_leftovers, made_if_missing, replacing_all
from ..core.run_folder import REPORT, RunFolder, check_vacant, owning, replacing_run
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
        if input_test(inputs)(path):
            raise InputError(f"{path} is an input, and would be replaced. Choose another output.")
        if not overwrite:
            raise InputError(f"{path} exists. Choose another output, or pass --overwrite to replace it.")
        if path.is_dir():
            check_one_image(path)


def input_test(inputs: Sequence[Path]) -> Callable[[Path], bool]:
    """A test whether a path is an input, under any spelling or link, holds one, or is a slice of one."""
    present = [path.resolve() for path in inputs if path.exists()]
    holding = {_identity(each) for each in {each for path in present for each in (path, *path.parents)}}
    folders = {_identity(path) for path in present if path.is_dir()}

    def is_input(path: Path) -> bool:
        return path.exists() and (
            _identity(path) in holding
            or (_identity(path.parent) in folders and path.is_file() and dicom.is_dicom(path))
        )

    return is_input


def _identity(path: Path) -> object:
    found = path.stat()
    return (found.st_dev, found.st_ino) if found.st_ino else path.resolve()


@contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder whose entries move into ``folder`` on success. A failure changes nothing."""
    clear_leftovers(folder)
    with made_if_missing(folder), replacing_all(folder) as new:
        yield new
        check_free(folder, os.listdir(new), overwrite, ())  # another command may have finished meanwhile


@contextmanager
def owned(folder: Path | RunFolder, inputs: Sequence[Path], *, resumes: bool = False) -> Iterator[RunFolder]:
    """`owning` a folder that can be written to, for a run that reads ``inputs``."""
    check_free(Path(folder), (), False, inputs)
    with owning(folder, resumes=resumes) as owner:
        owner.is_input = input_test(inputs)
        yield owner


@contextmanager
def owned_for_new_run(
    folder: Path | RunFolder, names: Iterable[str], overwrite: bool, inputs: Sequence[Path]
) -> Iterator[None]:
    """Own a folder, unless the outputs ``names`` and a report may not take the place of what it holds."""
    with owned(folder, inputs) as owner:
        check_free(owner.path, [*names, REPORT], overwrite, inputs)
        check_vacant(owner.path, overwrite)
        yield


@contextmanager
def staged_run(folder: Path, overwrite: bool, earlier: Iterable[Path]) -> Iterator[Path]:
    """Like `staged`, for a report and its outputs, which take the place of the ``earlier`` files."""
    with replacing_run(folder, REPORT, earlier) as new:
        yield new
        check_free(folder, os.listdir(new), overwrite, ())  # a user may have added to it meanwhile
