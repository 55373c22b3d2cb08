"""Where finished frames are kept: in memory, or in a folder from which a run can resume."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.atomic import replacing
from ..core.channels import joined, split
from ..core.lazy import lazy_array
from ..core.run_folder import (
    FRAMES,
    REFERENCE,
    check_vacant,
    frame_files,
    replacing_run,
    series_files,
    written,
)
from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..result import Status
from .frame import FAILED, IS_REFERENCE, FinishedFrame, FrameReport, fingerprint
from .inputs import FrameInputs
from .state import (
    MANIFEST,
    MOST_FRAMES,
    START_AGAIN,
    Manifest,
    read_record,
    write_record,
)

_DTYPES = {"warped": np.float64, "covered": np.bool_, "mass_change": np.float32}
_ENDINGS = {"warped": ".npy", "covered": ".covered.npy", "mass_change": ".mass_change.npy"}


class FrameFigures:
    """Each frame's figures as arrays, which fill up while a run goes on. What is not known is NaN."""

    def __init__(self, count: int) -> None:
        self.mismatch_before, self.mismatch_after = np.full((2, count), np.nan)
        self.finished, self.failed, self.converged, self.doubted = np.zeros((4, count), bool)

    def note(self, report: FrameReport) -> None:
        index, failed = report.index, report.status == FAILED
        self.mismatch_before[index] = None if failed else report.mismatch_before
        self.mismatch_after[index] = None if failed else report.mismatch_after
        self.failed[index], self.converged[index] = failed, report.converged
        self.doubted[index], self.finished[index] = bool(report.doubts), True


def corrected_sum(
    frames: Iterable[FrameReport], warped: Callable[[int], Any], shape: Sequence[int]
) -> np.ndarray:
    """The sum of ``warped(index)`` over the frames that converged."""
    total = np.zeros(shape)
    for frame in frames:
        if frame.converged:
            total += warped(frame.index)
    return total


class Store(ABC):
    """A series' results so far. Another thread may read them while a run adds to them."""

    folder: Path | None = None
    _begun: int | None = None  # when the manifest in the folder was written

    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.shape = manifest, manifest.shape
        self.reports: dict[int, FrameReport] = {}
        self.figures = FrameFigures(self.shape[0])
        self._shifts = np.full((self.shape[0], len(self.shape) - 1), np.nan)

    def note(self, report: FrameReport) -> None:
        self.reports[report.index] = report
        self._shifts[report.index] = np.nan
        self.figures.note(report)

    def report(self, index: int) -> FrameReport:
        unfinished = FrameReport(index, Status.UNFINISHED.name.lower(), Status.UNFINISHED.message)
        return self.reports.get(index, unfinished)

    def _manifest_time(self) -> int | None:
        with suppress(OSError):
            return None if self.folder is None else (self.folder / MANIFEST).stat().st_mtime_ns
        return None

    def _check_folder(self, is_alike: Callable[[], bool] = lambda: False) -> None:
        """Refuse to read from a folder that another run has overwritten, unless that one ``is_alike``."""
        if self._manifest_time() != self._begun and not is_alike():
            raise InputError(f"{self.folder} has changed since it was opened. Open it again.")

    def open(self) -> None:  # noqa: B027
        """Get ready for `add`. Until then, nothing on disk has changed."""

    @abstractmethod
    def image(self, name: str, index: int) -> np.ndarray:
        """One of `Result`'s images. It is zero for a frame that has no deformation."""

    @abstractmethod
    def deformation(self, index: int) -> Deformation | None: ...

    @abstractmethod
    def stack(self, name: str) -> Any: ...

    @abstractmethod
    def reference(self) -> np.ndarray | None: ...

    @abstractmethod
    def sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the frames that converged: the sum, the sum where each is covered, and how many are."""

    def score(self) -> tuple[float, float] | None:
        return None

    @abstractmethod
    def save_to(self, folder: Path) -> None:
        """Make ``folder`` that of this run, in place of any other's, so that it can be resumed there."""

    def shifts(self) -> np.ndarray:
        """Each frame's mean displacement, or NaN. Only the frames that are new since the last call cost."""
        for index in np.flatnonzero(
            self.figures.finished & ~self.figures.failed & np.isnan(self._shifts[:, 0])
        ):
            self._shifts[index] = self._shift(int(index))
        return self._shifts.copy()

    def _shift(self, index: int) -> np.ndarray | None:
        found = self.deformation(index)
        return None if found is None else found.displacement.mean(axis=tuple(range(1, len(self.shape))))

    def lazy_stack(self, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
        chunks = ((1,) * self.shape[0], *((size,) for size in shape))
        return lazy_array(lambda block_id: self.image(name, block_id[0])[None], chunks, dtype, self.folder)


class PairStore(Store):
    """Of frames that are registered one by one."""

    def __init__(self, manifest: Manifest, reference: np.ndarray | None = None) -> None:
        super().__init__(manifest)
        self._reference = reference
        self._inputs: dict[int, str] = {}  # the digests of the frames that have a deformation

    @abstractmethod
    def add(self, finished: FinishedFrame) -> None: ...

    def reference(self) -> np.ndarray | None:
        return self._reference

    def sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        axis = None if self.manifest.channel_axis is None else self.manifest.channel_axis - 1

        def parts(index: int) -> list[np.ndarray]:
            warped, covered = split(self.image("warped", index), axis), self.image("covered", index)
            return [*warped, *(warped * covered), covered]

        reports, channels = map(self.report, range(self.shape[0])), self.manifest.channels
        *sums, count = corrected_sum(reports, parts, (2 * channels + 1, *self.shape[1:]))
        return joined(sums[:channels], axis), joined(sums[channels:], axis), count

    def _frame_shape(self, name: str) -> tuple[int, ...]:
        """The shape of one frame's image. Only ``warped`` has channels."""
        shape, axis = list(self.shape), self.manifest.channel_axis
        if name == "warped" and axis is not None:
            shape.insert(axis, self.manifest.channels)
        return tuple(shape[1:])

    def save_to(self, folder: Path) -> None:
        copy = FolderStore(folder, self.manifest, self.reference())
        copy.open()
        names = ["warped", "covered"] + ["mass_change"] * (self.manifest.options.sources != "none")
        for index, digest in sorted(self._inputs.items()):
            images = {name: self.image(name, index) for name in names}
            images = {name: image for name, image in images.items() if name != "covered" or not image.all()}
            copy.add(FinishedFrame(self.reports[index], self.deformation(index), images, digest))


class MemoryStore(PairStore):
    def __init__(self, manifest: Manifest, reference: np.ndarray | None = None) -> None:
        super().__init__(manifest, reference)
        # Pages that are never written take no memory.
        self._stacks: dict[str, np.ndarray] = {
            name: np.zeros((self.shape[0], *self._frame_shape(name)), dtype)
            for name, dtype in _DTYPES.items()
        }
        self._deformations: dict[int, Deformation] = {}

    def add(self, finished: FinishedFrame) -> None:
        index = finished.report.index
        if finished.deformation is not None:
            self._deformations[index] = finished.deformation
            for name, image in {"covered": True, **finished.images}.items():
                self._stacks[name][index] = image
            self._inputs[index] = finished.fingerprint or ""
        self.note(finished.report)

    def image(self, name: str, index: int) -> np.ndarray:
        return self._stacks[name][index]

    def deformation(self, index: int) -> Deformation | None:
        return self._deformations.get(index)

    def stack(self, name: str) -> np.ndarray:
        return self._stacks[name]


class FolderStore(PairStore):
    """A frame's record is written after its other files, so a frame with a record is whole."""

    def __init__(self, folder: Path, manifest: Manifest, reference: np.ndarray | None = None) -> None:
        super().__init__(manifest, reference)
        self.folder: Path = folder.absolute()
        self._resumes = False

    @classmethod
    def saved_in(cls, folder: Path, manifest: Manifest) -> "FolderStore":
        """The frames that a folder holds. One that is not finished, or damaged since, is left out."""
        store = cls(folder, manifest)
        store._resumes, store._begun = True, store._manifest_time()
        for index in sorted({int(path.name.partition(".")[0]) for path in frame_files(folder)}):
            record = read_record(store._path(index, ".json"), index)
            if index < store.shape[0] and record is not None and store._is_whole(index):
                store._inputs[index] = record[1]
                store.note(record[0])
        return store

    @classmethod
    def for_run(
        cls, folder: Path, manifest: Manifest, reference: np.ndarray, inputs: FrameInputs, overwrite: bool
    ) -> "FolderStore":
        if not resumes(folder, manifest, overwrite):
            return cls(folder, manifest, reference)
        store = cls.saved_in(folder, Manifest.read(folder))
        store._reference = reference
        for index, saved in store._inputs.items():
            if _has_changed(inputs, index, saved, store.manifest):
                raise InputError(
                    f"{folder} holds a run on other images: frame {index} differs, or its mask or landmarks "
                    f"do. {START_AGAIN}"
                )
        return store

    def open(self) -> None:
        if not self._resumes:
            begin_series(self.folder, self.manifest)
            self._begun = self._manifest_time()
        (self.folder / FRAMES).mkdir(exist_ok=True)
        path, is_held = (
            self.folder / FRAMES / REFERENCE,
            IS_REFERENCE in (r.message for r in self.reports.values()),
        )
        if self._reference is not None and not (is_held or path.exists()):
            _save_array(path, self._reference)

    def reference(self) -> np.ndarray | None:
        """An early folder holds it only if it is one of the frames."""
        if self._reference is None:
            own = [index for index, report in self.reports.items() if report.message == IS_REFERENCE]
            with suppress(OSError, ValueError, EOFError):
                self._reference = (
                    self.image("warped", own[0]) if own else np.load(self.folder / FRAMES / REFERENCE)
                )
        return self._reference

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
        self.note(finished.report)

    def image(self, name: str, index: int) -> np.ndarray:
        path = self._path(index, _ENDINGS[name])
        if index not in self._inputs:
            return np.zeros(self._frame_shape(name), _DTYPES[name])
        self._check_folder(lambda: self._holds(index))
        return np.ones(self.shape[1:], bool) if name == "covered" and not path.exists() else np.load(path)

    def deformation(self, index: int) -> Deformation | None:
        if index not in self._inputs:
            return None
        self._check_folder(lambda: self._holds(index))
        return Deformation.load(self._path(index, SUFFIX))

    def _holds(self, index: int) -> bool:
        """Whether the folder has a frame from the same input and options as this one's."""
        record = read_record(self._path(index, ".json"), index)
        is_same_input = record is not None and record[1] == self._inputs[index]
        return is_same_input and not self.manifest.differences(Manifest.read(self.folder))

    def stack(self, name: str) -> Any:
        return self.lazy_stack(name, self._frame_shape(name), _DTYPES[name])

    def _path(self, index: int, suffix: str) -> Path:
        return frame_path(self.folder, index, suffix)

    def _remove(self, index: int) -> None:
        for ending in (".json", SUFFIX, *_ENDINGS.values()):
            self._path(index, ending).unlink(missing_ok=True)

    def _is_whole(self, index: int) -> bool:
        names = ["warped"] + ["mass_change"] * (self.manifest.options.sources != "none")
        names += ["covered"] * self._path(index, _ENDINGS["covered"]).exists()
        try:
            arrays = [np.load(self._path(index, _ENDINGS[name]), mmap_mode="r") for name in names]
            wanted = [(self._frame_shape(name), _DTYPES[name]) for name in names]
            is_on_grid = Deformation.load(self._path(index, SUFFIX)).shape == self.shape[1:]
            return is_on_grid and [(each.shape, each.dtype) for each in arrays] == wanted
        except MemoryError:
            raise
        except Exception:  # NumPy reports a damaged header through many types
            return False


def resumes(folder: Path, manifest: Manifest, overwrite: bool) -> bool:
    """Whether the folder holds this run, and is not to be overwritten. Another run in it is refused."""
    if manifest.shape[0] > MOST_FRAMES:
        raise InputError(f"The series has more than {MOST_FRAMES:,} frames. Split it.")
    if overwrite or not (folder / MANIFEST).exists():
        check_vacant(folder, overwrite)
        if not overwrite and (earlier := series_files(folder)):
            raise InputError(f"{earlier[0]} exists, and would be replaced. {START_AGAIN}")
        return False
    if changed := manifest.differences(Manifest.read(folder)):
        raise InputError(f"{folder} holds a run with another {' and '.join(changed)}. {START_AGAIN}")
    return True


def begin_series(folder: Path, manifest: Manifest) -> None:
    """Put a series without frames in place of the run in an owned folder, if its manifest finds room."""
    with replacing_run(folder, MANIFEST, [*written(folder), *series_files(folder)]) as new:
        manifest.write(new / MANIFEST)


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
