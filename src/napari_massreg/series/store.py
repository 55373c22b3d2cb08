"""Where finished frames are kept: in memory, or in a folder from which a run can resume."""

import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from ..core.atomic import replacing
from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..result import Status
from .frame import FinishedFrame, FrameReport, fingerprint
from .inputs import FrameInputs
from .state import MANIFEST, MOST_FRAMES, START_AGAIN, Manifest, read_record, write_record

FRAMES = "frames"

_DTYPES = {"warped": np.float64, "covered": np.bool_, "mass_change": np.float32}
_ENDINGS = {"warped": ".npy", "covered": ".covered.npy", "mass_change": ".mass_change.npy"}
_FRAME_FILE = re.compile(r"(\d{4,})\.(json|massreg|nii\.gz|(covered\.|mass_change\.)?npy)")


class Store(ABC):
    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.shape = manifest, manifest.shape
        self.reports: dict[int, FrameReport] = {}

    def report(self, index: int) -> FrameReport:
        unfinished = FrameReport(index, Status.UNFINISHED.name.lower(), Status.UNFINISHED.message)
        return self.reports.get(index, unfinished)

    def open(self) -> None:  # noqa: B027
        """Get ready for `add`. Until then, nothing on disk has changed."""

    @abstractmethod
    def add(self, finished: FinishedFrame) -> None: ...

    @abstractmethod
    def image(self, name: str, index: int) -> np.ndarray:
        """One of `Result`'s images. It is zero for a frame that has no deformation."""

    @abstractmethod
    def deformation(self, index: int) -> Deformation | None: ...

    @abstractmethod
    def stack(self, name: str) -> Any: ...


class MemoryStore(Store):
    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        # Pages that are never written take no memory.
        self._stacks: dict[str, np.ndarray] = {
            name: np.zeros(self.shape, dtype) for name, dtype in _DTYPES.items()
        }
        self._deformations: dict[int, Deformation] = {}

    def add(self, finished: FinishedFrame) -> None:
        index = finished.report.index
        if finished.deformation is not None:
            self._deformations[index] = finished.deformation
            for name, image in {"covered": True, **finished.images}.items():
                self._stacks[name][index] = image
        self.reports[index] = finished.report

    def image(self, name: str, index: int) -> np.ndarray:
        return self._stacks[name][index]

    def deformation(self, index: int) -> Deformation | None:
        return self._deformations.get(index)

    def stack(self, name: str) -> np.ndarray:
        return self._stacks[name]


class FolderStore(Store):
    """A frame's record is written after its other files, so a frame with a record is whole."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        super().__init__(manifest)
        self._folder = folder.absolute()
        self._inputs: dict[int, str] = {}  # the digests of the frames that are saved
        self._resumes = False

    @classmethod
    def saved_in(cls, folder: Path) -> "FolderStore":
        """The frames that a folder holds. One that is not finished, or damaged since, is left out."""
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder} holds no {MANIFEST}. Choose the output folder of a series.")
        store = cls(folder, Manifest.read(folder))
        store._resumes = True
        for index in sorted({int(path.name.partition(".")[0]) for path in store._frame_files()}):
            record = read_record(store._path(index, ".json"), index)
            if index < store.shape[0] and record is not None and store._is_whole(index):
                store.reports[index], store._inputs[index] = record
        return store

    @classmethod
    def for_run(cls, folder: Path, manifest: Manifest, inputs: FrameInputs, overwrite: bool) -> "FolderStore":
        if folder.exists() and not folder.is_dir():
            raise InputError(f"The output {folder} is a file. Name a folder.")
        if manifest.shape[0] > MOST_FRAMES:
            raise InputError(f"The series has more than {MOST_FRAMES:,} frames. Split it.")
        if overwrite or not (folder / MANIFEST).exists():
            store = cls(folder, manifest)
            if not overwrite and (earlier := store._frame_files()):
                raise InputError(f"{earlier[0]} exists, and would be replaced. {START_AGAIN}")
            return store
        if changed := manifest.differences(Manifest.read(folder)):
            raise InputError(f"{folder} holds a run with another {' and '.join(changed)}. {START_AGAIN}")
        store = cls.saved_in(folder)
        for index, saved in store._inputs.items():
            if _has_changed(inputs, index, saved, store.manifest):
                raise InputError(
                    f"{folder} holds a run on other images: frame {index} differs, or its mask or landmarks "
                    f"do. {START_AGAIN}"
                )
        return store

    def open(self) -> None:
        (self._folder / FRAMES).mkdir(parents=True, exist_ok=True)
        for leftover in (self._folder / FRAMES).glob(".part-*"):  # of a run that was killed as it wrote
            if leftover.is_file():
                leftover.unlink()
        if not self._resumes:
            # The old frames go only once the new manifest has found room, and before it replaces theirs.
            with replacing(self._folder / MANIFEST) as temporary:
                self.manifest.write(temporary)
                for path in self._frame_files():
                    path.unlink()

    def add(self, finished: FinishedFrame) -> None:
        index = finished.report.index
        if finished.deformation is not None:
            self._remove(index)
            try:
                finished.deformation.save(self._path(index, SUFFIX))
                for name, image in finished.images.items():
                    _save_array(self._path(index, _ENDINGS[name]), image)
                write_record(self._path(index, ".json"), finished.report, finished.fingerprint)
            except BaseException:
                self._remove(index)
                raise
            self._inputs[index] = finished.fingerprint or ""
        self.reports[index] = finished.report

    def image(self, name: str, index: int) -> np.ndarray:
        path = self._path(index, _ENDINGS[name])
        if index not in self._inputs:
            return np.zeros(self.shape[1:], _DTYPES[name])
        return np.ones(self.shape[1:], bool) if name == "covered" and not path.exists() else np.load(path)

    def deformation(self, index: int) -> Deformation | None:
        return Deformation.load(self._path(index, SUFFIX)) if index in self._inputs else None

    def stack(self, name: str) -> Any:
        import dask.array

        indices = dask.array.arange(self.shape[0], chunks=1)
        return indices.map_blocks(
            lambda index: self.image(name, int(index[0]))[None],
            chunks=(1, *self.shape[1:]),
            new_axis=range(1, len(self.shape)),
            meta=np.empty((0,) * len(self.shape), _DTYPES[name]),
        )

    def _path(self, index: int, suffix: str) -> Path:
        return frame_path(self._folder, index, suffix)

    def _frame_files(self) -> list[Path]:
        return [path for path in (self._folder / FRAMES).glob("*") if _FRAME_FILE.fullmatch(path.name)]

    def _remove(self, index: int) -> None:
        for ending in (".json", SUFFIX, *_ENDINGS.values()):
            self._path(index, ending).unlink(missing_ok=True)

    def _is_whole(self, index: int) -> bool:
        names = ["warped"] + ["mass_change"] * (self.manifest.options.sources != "none")
        names += ["covered"] * self._path(index, _ENDINGS["covered"]).exists()
        try:
            arrays = [np.load(self._path(index, _ENDINGS[name]), mmap_mode="r") for name in names]
            shapes = {each.shape for each in (*arrays, Deformation.load(self._path(index, SUFFIX)))}
            return shapes == {self.shape[1:]} and [a.dtype for a in arrays] == [_DTYPES[n] for n in names]
        except MemoryError:
            raise
        except Exception:  # NumPy reports a damaged header through many types
            return False


def frame_path(folder: Path, index: int, suffix: str) -> Path:
    return folder / FRAMES / f"{index:04d}{suffix}"


def _save_array(path: Path, array: np.ndarray) -> None:
    """Not through `np.save`, whose C stream may come up short on a full disk without a word."""
    array = np.ascontiguousarray(array)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.data)


def _has_changed(inputs: FrameInputs, index: int, saved: str, manifest: Manifest) -> bool:
    try:
        given = inputs[index]
        knew_no_masks = manifest.chain_length is None
        return fingerprint(*given) != saved and not (knew_no_masks and fingerprint(given[0]) == saved)
    except Exception:  # an input that has become unreadable is no reason to drop its result
        return False
