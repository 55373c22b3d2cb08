"""Where finished frames are kept: in memory, or in a folder from which a run can resume."""

import json
import re
from abc import ABC, abstractmethod
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..options import Options
from ..result import Status
from ..support.atomic import replacing
from .frame import FrameReport, Outcome, Problem, fingerprint

VERSION = 1
MANIFEST = "series.json"
FRAMES = "frames"

_FORMAT = "napari-massreg series"
_FRAME_FILE = re.compile(r"\d{4,}\.(json|npy|massreg|nii\.gz)")
_START_AGAIN = "Choose another folder, or overwrite this one to start again."


class Store(ABC):
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.reports: dict[int, FrameReport] = {}

    def report(self, index: int) -> FrameReport:
        unfinished = FrameReport(index, Status.UNFINISHED.name.lower(), Status.UNFINISHED.message)
        return self.reports.get(index, unfinished)

    def open(self) -> None:  # noqa: B027
        """Get ready for `add`. Until then, nothing on disk has changed."""

    @abstractmethod
    def add(self, outcome: Outcome) -> None: ...

    @abstractmethod
    def warped(self, index: int) -> np.ndarray: ...

    @abstractmethod
    def deformation(self, index: int) -> Deformation | None: ...

    @abstractmethod
    def stack(self) -> Any: ...


class MemoryStore(Store):
    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self._warped = np.zeros(shape)
        self._deformations: dict[int, Deformation] = {}

    def add(self, outcome: Outcome) -> None:
        index = outcome.report.index
        if outcome.deformation is not None:
            self._warped[index], self._deformations[index] = outcome.warped, outcome.deformation
        self.reports[index] = outcome.report

    def warped(self, index: int) -> np.ndarray:
        return self._warped[index]

    def deformation(self, index: int) -> Deformation | None:
        return self._deformations.get(index)

    def stack(self) -> np.ndarray:
        return self._warped


class FolderStore(Store):
    """A frame's record is written after its other files, so a frame with a record is whole."""

    def __init__(self, folder: Path, series: Any, problem: Problem, overwrite: bool) -> None:
        super().__init__(tuple(int(n) for n in series.shape))
        self._folder = folder.absolute()
        self._saved: set[int] = set()
        self._manifest = {
            "format": _FORMAT,
            "version": VERSION,
            "shape": list(self.shape),
            "spacing": list(problem.spacing),
            "reference": fingerprint(problem.reference),
            "options": asdict(problem.options),
        }
        if folder.exists() and not folder.is_dir():
            raise InputError(f"The output {folder} is a file. Name a folder.")
        self._resumes = (folder / MANIFEST).exists() and not overwrite
        if self._resumes:
            self._check_manifest(self._manifest)
            self._resume(series)
        elif not overwrite and (earlier := self._frame_files()):
            raise InputError(f"{earlier[0]} exists, and would be replaced. {_START_AGAIN}")

    def open(self) -> None:
        (self._folder / FRAMES).mkdir(parents=True, exist_ok=True)
        for leftover in (self._folder / FRAMES).glob(".part-*"):  # of a run that was killed as it wrote
            leftover.unlink()
        if not self._resumes:
            for path in self._frame_files():
                path.unlink()
            _write_json(self._folder / MANIFEST, self._manifest)

    def add(self, outcome: Outcome) -> None:
        index = outcome.report.index
        if outcome.deformation is not None and outcome.warped is not None:
            outcome.deformation.save(self._path(index, SUFFIX))
            with replacing(self._path(index, ".npy")) as temporary:
                np.save(temporary, outcome.warped)
            record = {"version": VERSION, "input": outcome.fingerprint, "report": asdict(outcome.report)}
            _write_json(self._path(index, ".json"), record)
            self._saved.add(index)
        self.reports[index] = outcome.report

    def warped(self, index: int) -> np.ndarray:
        return np.load(self._path(index, ".npy")) if index in self._saved else np.zeros(self.shape[1:])

    def deformation(self, index: int) -> Deformation | None:
        return Deformation.load(self._path(index, SUFFIX)) if index in self._saved else None

    def stack(self) -> Any:
        import dask.array

        indices = dask.array.arange(self.shape[0], chunks=1)
        return indices.map_blocks(
            lambda index: self.warped(int(index[0]))[None],
            chunks=(1, *self.shape[1:]),
            new_axis=range(1, len(self.shape)),
            meta=np.empty((0,) * len(self.shape)),
        )

    def _path(self, index: int, suffix: str) -> Path:
        return frame_path(self._folder, index, suffix)

    def _frame_files(self) -> list[Path]:
        return [path for path in (self._folder / FRAMES).glob("*") if _FRAME_FILE.fullmatch(path.name)]

    def _check_manifest(self, wanted: dict[str, Any]) -> None:
        path = self._folder / MANIFEST
        try:
            found = json.loads(path.read_bytes())
            is_ours, is_newer = found["format"] == _FORMAT, found["version"] > VERSION
            # An option that a later release added counts as its default.
            saved = {} if is_newer else found | asdict(Options(**found["options"]))
        except (ValueError, KeyError, TypeError):
            is_ours = False
        if not is_ours:
            raise InputError(f"{path} is damaged, or is not the state of a series. {_START_AGAIN}")
        if is_newer:
            raise InputError(
                f"{path} has format version {found['version']}, and this napari-massreg reads up to "
                f"version {VERSION}. Upgrade napari-massreg to resume it."
            )
        settings = {key: wanted[key] for key in ("shape", "spacing", "reference")} | wanted["options"]
        if changed := [key for key, value in settings.items() if saved.get(key) != value]:
            raise InputError(
                f"{self._folder} holds a run with another {' and '.join(changed)}. {_START_AGAIN}"
            )

    def _resume(self, series: Any) -> None:
        for index in range(self.shape[0]):
            try:
                record = json.loads(self._path(index, ".json").read_bytes())
                fields, saved_input = record["report"], record["input"]
                report = FrameReport(**fields | {"warnings": tuple(fields["warnings"])})
                Deformation.load(self._path(index, SUFFIX))
                np.load(self._path(index, ".npy"), mmap_mode="r")
            except (OSError, ValueError, KeyError, TypeError, EOFError):
                continue  # not finished, or damaged since: do it again
            if _has_changed(series, index, saved_input):
                raise InputError(
                    f"{self._folder} holds a run on other images: frame {index} differs. {_START_AGAIN}"
                )
            self.reports[index] = report
            self._saved.add(index)


def frame_path(folder: Path, index: int, suffix: str) -> Path:
    return folder / FRAMES / f"{index:04d}{suffix}"


def _has_changed(series: Any, index: int, saved: str) -> bool:
    try:
        return fingerprint(series[index]) != saved
    except Exception:  # an input that has become unreadable is no reason to drop its result
        return False


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
