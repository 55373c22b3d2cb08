"""Write a command's outputs all or not at all, and never over a file without leave."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io import dicom, ome_zarr, pictures
from ..io.formats import format_of, suffix_of, write_image
from ..io.image import Header

STAGING = ".part-massreg-"

Frames = Callable[[int], np.ndarray]  # a frame as (channels, *grid)


@dataclass(frozen=True)
class ImageOutput:
    name: str
    header: Header

    @property
    def names(self) -> list[str]:
        """What appears in the folder; the first is the one to open."""
        path, header = Path(self.name), self.header
        if path.suffix.lower() in (".mhd", ".nhdr"):
            return [self.name, path.with_suffix(".raw").name]
        is_series = self._module is dicom and header.frames * header.geometry.shape[0] > 1
        return [path.stem if is_series else self.name]

    def write(self, folder: Path, frames: Frames, planes_are_frames: bool = False) -> list[str]:
        """Write the image, and return warnings."""
        shape, frames = self.header.geometry.shape, lru_cache(maxsize=1)(frames)

        def plane(t: int, c: int, z: int) -> np.ndarray:
            return frames(z)[c] if planes_are_frames else frames(t)[c].reshape(shape)[z]

        write_image(folder / self.name, self.header, plane)
        if self._module is pictures:
            top = np.iinfo(self.header.dtype).max
            if clipped := np.count_nonzero(frames(0) > top + 0.5):
                return [f"{self.name} holds values up to {top}; {clipped} were clipped. TIFF keeps them."]
        return []

    @property
    def _module(self) -> object:
        return format_of(suffix_of(Path(self.name)) or "").module


def exact_suffix(suffix: str) -> str:
    """The format itself, or its nearest kin if it cannot hold real numbers."""
    return format_of(suffix).exact_suffix or suffix


def can_hold(suffix: str, header: Header) -> bool:
    """Whether the format can take an image of this kind, if need be with rounding."""
    format = format_of(suffix)
    if format.module is pictures:
        return pictures.can_hold(header) and header.dtype.char in ("BH" if format.name == "PNG" else "B")
    return format.module is not dicom or "dicom" in header.details


def real_valued(stem: str, suffix: str, header: Header) -> ImageOutput:
    """An output in floating point, where the format has it. Many programs read no 64-bit TIFF."""
    format = format_of(suffix)
    single = format.name == "TIFF" and header.dtype != np.float64
    dtype = header.dtype if format.exact_suffix else np.dtype(np.float32 if single else np.float64)
    return ImageOutput(stem + suffix, replace(header, dtype=dtype))


def check_free(folder: Path, names: Iterable[str], overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"The output {existing} is a file, where a folder is needed.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The folder {existing} cannot be written to. Choose another output.")
    for path in (folder / name for name in names):
        if not os.path.lexists(path):
            continue
        if any(source.resolve().is_relative_to(path.resolve()) for source in inputs):
            raise InputError(f"{path} is an input, and would be replaced. Choose another output.")
        if not overwrite:
            raise InputError(f"{path} exists. Choose another output, or pass --overwrite to replace it.")
        if path.is_dir() and not _is_one_image(path):
            raise InputError(f"{path} is a folder that holds more than an image. Choose another output.")


def _is_one_image(folder: Path) -> bool:
    return ome_zarr.is_zarr(folder) or all(
        path.is_file() and dicom.is_dicom(path) for path in folder.iterdir()
    )


@contextmanager
def staged(folder: Path, overwrite: bool, last: str = "") -> Iterator[Path]:
    """Yield a folder whose entries move into ``folder`` on success; ``last`` vouches for the rest."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder) as temporary:
        new, old = Path(temporary, "new"), Path(temporary, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(os.listdir(new), key=lambda name: name == last)
        check_free(folder, names, overwrite, ())  # another run may have finished meanwhile
        for name in reversed(names):
            if os.path.lexists(folder / name) and (len(names) > 1 or (folder / name).is_dir()):
                (folder / name).rename(old / name)
        for name in names:
            (new / name).replace(folder / name)


def remove_staging(folder: Path) -> None:
    """Clear what a killed run left behind."""
    for leftover in folder.glob(STAGING + "*"):
        shutil.rmtree(leftover, ignore_errors=True)
