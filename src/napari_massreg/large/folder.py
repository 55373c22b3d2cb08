"""A large run's folder, and the finished work in it from which a killed run resumes."""

import io
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.atomic import replacing
from ..errors import InputError

IMAGES = ("warped", "difference", "jacobian", "mass_change", "covered")
SUFFIX, DEFORMATION, SCRATCH = ".ome.zarr", "deformation.massreg", ".massreg-blocks"
NAMES = (*(name + SUFFIX for name in IMAGES), DEFORMATION, SCRATCH)

_IDENTITY = "run.txt"
_KEPT = "kept"  # what a finished run needs to give its result again

Outcome = Mapping[str, Any]  # arrays and numbers, by name


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.scratch = self.path / SCRATCH

    def image(self, name: str) -> Path:
        return self.path / (name + SUFFIX)

    @property
    def has_run(self) -> bool:
        return (self.scratch / _IDENTITY).exists()

    def has_images(self) -> bool:
        return all((self.image(name) / ".zattrs").exists() for name in IMAGES)

    def check_free(self) -> None:
        """Refuse to write over anything that no run of ours has made."""
        for name in () if self.has_run else NAMES[:-1]:
            if os.path.lexists(self.path / name):
                raise InputError(f"{self.path / name} exists already. Choose another output folder.")

    def claim(self, identity: str) -> None:
        """Make the folder that of the run with this ``identity``, unless it is another's."""
        if not self.has_run:
            with replacing(self.scratch / _IDENTITY) as temporary:
                temporary.write_text(identity, "ascii")
        elif (self.scratch / _IDENTITY).read_bytes() != identity.encode():
            raise InputError(
                f"{self.path} holds a run with other images or options, or of another version. "
                "Choose another output folder, or delete this one to start again."
            )

    def _file(self, stage: str, name: object) -> Path:
        return self.scratch / stage / f"{name}.npz"

    def save(self, stage: str, name: object, outcome: Outcome) -> None:
        path = self._file(stage, name)
        path.parent.mkdir(exist_ok=True)
        np.savez(content := io.BytesIO(), **outcome)
        path.with_suffix(".part").write_bytes(content.getbuffer())
        path.with_suffix(".part").replace(path)

    def load(self, stage: str, name: object) -> Outcome | None:
        """What `save` was given. None if that is missing or damaged."""
        try:
            with self._file(stage, name).open("rb") as file, np.load(file) as arrays:
                return {key: arrays[key][()] for key in arrays}
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def keep(self, name: str, outcome: Outcome) -> None:
        self.save(_KEPT, name, outcome)

    def kept(self, name: str) -> Outcome | None:
        return self.load(_KEPT, name)

    def forget(self, name: str) -> None:
        self._file(_KEPT, name).unlink(missing_ok=True)

    def used_bytes(self) -> int:
        files = (path for name in NAMES for path in (self.path / name).rglob("*"))
        return sum(path.stat().st_size for path in files if path.is_file())

    def tidy(self) -> None:
        """Delete all scratch files but the kept ones."""
        for path in self.scratch.iterdir():
            if path.is_dir() and path.name != _KEPT:
                shutil.rmtree(path, ignore_errors=True)

    def release(self) -> None:
        """Delete all scratch files, so that the folder is no run's."""
        shutil.rmtree(self.scratch, ignore_errors=True)


class Temporary:
    """A folder that is deleted with this object. A pickled copy does not own it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="massreg-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
