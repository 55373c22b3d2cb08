"""Where a movie's finished blocks are kept. Maps, and if need be frames, are made when they are asked for."""

import io
import math
import os
import threading
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...core.run_folder import JOURNAL, MOVIE_FRAMES
from ...deformation import Deformation
from ...errors import InputError
from ..state import Manifest
from ..store import Store, begin_series
from . import journal
from .block import FinishedBlock
from .journal import MovieSummary

_Maps = tuple[dict[int, np.ndarray], dict[int, np.ndarray]]  # a block's splines, and its unseen pixels


class MovieStore(Store):
    """In memory, or in a ``folder``. Unless it keeps the corrected frames, ``read_warped`` must give them."""

    def __init__(self, manifest: Manifest, folder: Path | None, keeps_frames: bool) -> None:
        super().__init__(manifest)
        self.folder, self.keeps_frames = folder and folder.absolute(), keeps_frames
        self.summary: MovieSummary | None = None
        self.digests: dict[int, str] = {}
        self.read_warped: Callable[[int], np.ndarray] | None = None  # a frame as (channels, *shape)
        self._frame_shape = (manifest.channels, *self.shape[1:])
        self._memory = np.zeros(
            (self.shape[0] * (keeps_frames and not folder), *self._frame_shape), np.float32
        )
        self._blocks: dict[int, FinishedBlock | int] = {}  # by first frame; in a folder, the record's start
        self._firsts = np.full(self.shape[0], -1)  # of each frame's block
        self._sums = np.zeros((2, *self._frame_shape))
        self._count = np.zeros(self.shape[1:], np.int64)
        self._lock, self._end = threading.Lock(), 0
        self._maps = lru_cache(maxsize=4)(self._read_maps)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_maps": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _maps=lru_cache(maxsize=4)(self._read_maps))

    @classmethod
    def saved_in(cls, folder: Path, manifest: Manifest) -> "MovieStore":
        """The blocks that a folder holds. One that is damaged is left out."""
        store = cls(manifest, folder, keeps_frames=False)
        frames, store._begun = folder / MOVIE_FRAMES, store._manifest_time()
        store.keeps_frames = frames.is_file() and frames.stat().st_size == store._offset(store.shape[0])
        for record, start, store._end in journal.records(folder / JOURNAL):
            if isinstance(record, MovieSummary):
                store.summary = record if record.reference.shape == store._frame_shape else None
            elif (
                store.summary
                and record.total.shape == store._frame_shape
                and record.numbers.stop <= store.shape[0]
            ):
                store._enter(record, start)
        return store

    def open(self) -> None:
        if self.folder is not None and self._end:
            os.truncate(self.folder / JOURNAL, self._end)

    def begin(self, summary: MovieSummary) -> None:
        """Start afresh. Only now does a folder lose what it held."""
        if self.folder is not None:
            begin_series(self.folder, self.manifest)
            self._begun = self._manifest_time()
            if self.keeps_frames:
                shape = (self.shape[0], *self._frame_shape)
                with (self.folder / MOVIE_FRAMES).open("wb") as file:
                    file.write(_header(shape))
                    file.truncate(self._offset(self.shape[0]))
            journal.append(self.folder / JOURNAL, summary)
        self.summary = summary

    def add_block(self, block: FinishedBlock, warped: np.ndarray | None) -> None:
        first = block.numbers.start
        if warped is not None and self.folder is None:
            self._memory[first : block.numbers.stop] = warped
        elif warped is not None and self.folder is not None:
            with (self.folder / MOVIE_FRAMES).open("rb+") as file:
                file.seek(self._offset(first))
                file.write(np.ascontiguousarray(warped, "<f4").data)
                file.flush()
                os.fsync(file.fileno())  # before the record that vouches for them
        self._enter(block, block if self.folder is None else journal.append(self.folder / JOURNAL, block))

    def save_to(self, folder: Path) -> None:
        if self.summary is not None:
            copy = MovieStore(self.manifest, folder, keeps_frames=False)
            copy.begin(self.summary)
            for first in sorted(self._blocks):
                copy.add_block(self._block(first), None)

    def spline(self, index: int) -> np.ndarray | None:
        return None if (first := self._firsts[index]) < 0 else self._maps(first)[0].get(index)

    def deformation(self, index: int) -> Deformation | None:
        spline = self.spline(index)
        return None if spline is None or self.summary is None else self.summary.correction.deformation(spline)

    def corrected(self, index: int, frame: np.ndarray) -> np.ndarray:
        """Any channels (channels, *shape) of a frame, corrected as its own were; 0 if it has no result."""
        if (spline := self.spline(index)) is None or self.summary is None:
            return np.zeros(frame.shape, np.float32)
        return self.summary.correction.apply(frame, spline)[0]

    def image(self, name: str, index: int) -> np.ndarray:
        spline = self.spline(index)
        if name == "warped":
            return self._laid_out(
                np.zeros(self._frame_shape, np.float32) if spline is None else self._warped(index)
            )
        if spline is None or self.summary is None:
            return np.zeros(self.shape[1:], bool)
        if (unseen := self._maps(self._firsts[index])[1].get(index)) is not None:
            unseen = np.unpackbits(unseen, count=math.prod(self.shape[1:])).view(bool).reshape(self.shape[1:])
        return self.summary.correction.covered(spline, unseen)

    def stack(self, name: str) -> Any:
        if name == "warped" and len(self._memory):
            axis = self.manifest.channel_axis
            return self._memory[:, 0] if axis is None else np.moveaxis(self._memory, 1, axis)
        if name == "warped":
            return self.lazy_stack(name, self._laid_out(self._sums[0]).shape, np.float32)
        if len(self._memory):
            return np.array([self.image(name, index) for index in range(self.shape[0])])
        return self.lazy_stack(name, self.shape[1:], np.bool_)

    def reference(self) -> np.ndarray | None:
        return None if self.summary is None else self._laid_out(self.summary.reference.astype(float))

    def score(self) -> tuple[float, float] | None:
        score = self.summary and self.summary.score
        return (score.before, score.after) if score else None

    def sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with self._lock:
            total, covered = self._sums[0].copy(), self._sums[0] - self._sums[1]
            return self._laid_out(total), self._laid_out(covered), self._count.copy()

    def _shift(self, index: int) -> np.ndarray | None:
        spline = self.spline(index)
        return None if spline is None or self.summary is None else self.summary.correction.shift(spline)

    def _laid_out(self, frame: np.ndarray) -> np.ndarray:
        """A frame (channels, *shape) with its channels where the input has them."""
        axis = self.manifest.channel_axis
        return frame[0] if axis is None else np.moveaxis(frame, 0, axis - 1)

    def _warped(self, index: int) -> np.ndarray:
        if self.keeps_frames and self.folder is None:
            return self._memory[index]
        if self.keeps_frames and self.folder is not None:
            self._check_folder()
            size, offset = math.prod(self._frame_shape), self._offset(index)
            return np.fromfile(self.folder / MOVIE_FRAMES, "<f4", size, offset=offset).reshape(
                self._frame_shape
            )
        if self.read_warped is None:
            raise InputError(
                f"{self.folder} holds the motion, but no corrected frames. Run the series again."
            )
        return self.read_warped(index)

    def _offset(self, index: int) -> int:
        return len(_header((self.shape[0], *self._frame_shape))) + 4 * index * math.prod(self._frame_shape)

    def _block(self, first: int) -> FinishedBlock:
        found: Any = self._blocks[first]
        if self.folder is not None:
            self._check_folder()
            found = journal.read_at(self.folder / JOURNAL, found)[0]
        if not isinstance(found, FinishedBlock) or found.numbers.start != first:
            raise InputError(f"{self.folder} has changed since it was opened. Open it again.")
        return found

    def _read_maps(self, first: int) -> _Maps:
        block = self._block(first)
        return block.splines, block.unseen

    def _enter(self, block: FinishedBlock, place: FinishedBlock | int) -> None:
        """A block that is solved again, since a frame has become readable, replaces the earlier one."""
        numbers = block.numbers
        replaced = [(self._block(numbers.start), -1)] if numbers.start in self._blocks else []
        with self._lock:
            for each, sign in (*replaced, (block, 1)):
                self._sums[0] += sign * each.total
                self._sums[1] += sign * each.uncovered
                self._count += sign * each.count.astype(int)
            self._blocks[numbers.start] = place
            self._maps.cache_clear()
            self._firsts[numbers.start : numbers.stop] = numbers.start
            self.digests.update(zip(numbers, block.digests, strict=True))
            for report in block.reports:
                self.note(report)


@lru_cache(maxsize=4)
def _header(shape: tuple[int, ...]) -> bytes:
    entries = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), entries)
    return buffer.getvalue()
