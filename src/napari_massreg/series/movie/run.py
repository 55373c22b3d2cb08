"""See a movie through: learn from a sample here, then solve its blocks here or on a cluster."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.compiled import serial_blas
from ...errors import InputError
from ...options import SPECS, Options
from ...track.movie.stabiliser import Stabiliser
from ..frame import Stopped
from ..inputs import FrameInputs
from ..result import SeriesStep
from ..state import START_AGAIN, Manifest
from ..store import resumes
from ..workers import ClusterQueue, Stop, tasks_on
from .block import FinishedBlock, solve_block
from .frames import Frames, blocks, digest, read_frame, read_frames, sample_numbers, usable, with_margin
from .journal import MovieSummary
from .store import MovieStore

MOVIE_OPTIONS = ("preset", "solve", "kind", "offset", "contrast", "binning")

Solved = tuple[FinishedBlock, np.ndarray | None]


def check_movie_options(options: Options) -> None:
    """Refuse what only a pair's solver can do, rather than ignore it."""
    usual = Options(preset="movie")
    for name in SPECS:
        if name not in MOVIE_OPTIONS and getattr(options, name) != getattr(usual, name):
            raise InputError(
                f"A movie whose frames are solved together cannot use {name}={getattr(options, name)!r}. "
                "Use the preset 'movie' without it, or the preset 'track'."
            )


@dataclass(frozen=True)
class MovieRun:
    inputs: FrameInputs
    spacing: tuple[float, ...]
    options: Options
    anchor: int | np.ndarray | None  # where the reference lies: at a frame, at an image, or at the mean
    mask: np.ndarray | None
    stop: Stop = None
    learning: Callable[[float], None] | None = None  # is told the progress before the first frame

    def __post_init__(self) -> None:
        if self.inputs.shape[0] < 2:
            raise InputError("The series has one frame, and a movie needs at least two. Check its axes.")

    @property
    def _frame_values(self) -> int:
        return math.prod(self.inputs.frame_shape)

    def store(
        self, manifest: Manifest, folder: Path | None, overwrite: bool, keep_frames: bool
    ) -> MovieStore:
        """A new one, or that of an earlier run on the same frames. Nothing on disk changes yet."""
        store = MovieStore(manifest, folder, keep_frames)
        if folder is not None and resumes(folder, manifest, overwrite):
            earlier = MovieStore.saved_in(folder, manifest)
            store = store if earlier.summary is None else earlier
        store.read_warped = partial(_corrected, store, self.inputs)
        known = {} if store.summary is None else store.summary.sample | store.digests
        for block in blocks(self.inputs.shape[0], self._frame_values):
            for number, frame in usable(read_frames(self.inputs, [n for n in block if known.get(n)])).items():
                if digest(frame) != known[number]:
                    raise InputError(
                        f"{folder} holds a run on other images: frame {number} differs, or its mask does. "
                        + START_AGAIN
                    )
        return store

    def learned(self, numbers: list[int] | None = None) -> tuple[Stabiliser, dict[int, str]]:
        """A stabiliser, and the digests of its sample. An earlier run's ``numbers`` give the same one."""
        if numbers is None:
            numbers = sample_numbers(self.inputs.shape[0], self._frame_values)
            numbers = sorted({*numbers, self.anchor}) if isinstance(self.anchor, int) else numbers
        frames = read_frames(self.inputs, numbers)
        sample, causes = usable(frames), {n: f for n, f in frames.items() if isinstance(f, Exception)}
        if isinstance(self.anchor, int) and self.anchor in causes:
            raise InputError(f"Frame {self.anchor} cannot be the reference. {causes[self.anchor]}")
        if len(sample) < 2:
            number, cause = next(iter(causes.items()))
            raise InputError(
                f"A movie needs at least two frames that show something. Frame {number}: {cause}"
            )
        stabiliser = Stabiliser(self.spacing, self.options, self.mask)
        with serial_blas():
            for progress in stabiliser.learn(sample, self.anchor):
                self._check()
                if self.learning is not None:
                    self.learning(progress)
        return stabiliser, {number: digest(frame) for number, frame in sample.items()}

    def steps(self, store: MovieStore, cluster: Any) -> Iterator[SeriesStep]:
        total = store.shape[0]
        waiting = [block for block in blocks(total, self._frame_values) if self._is_due(block, store)]
        finished = 0
        with suppress(Stopped), tasks_on(cluster, self.stop) as tasks:
            store.open()
            for number in sorted(store.reports.keys() - {number for block in waiting for number in block}):
                yield SeriesStep(store.reports[number], finished := finished + 1, total, True, store)
            if not waiting:
                return
            stabiliser, sample = self.learned(None if store.summary is None else sorted(store.summary.sample))
            if store.summary is None:
                error = stabiliser.error if math.isfinite(stabiliser.error) else None
                store.begin(
                    MovieSummary(stabiliser.correction, stabiliser.reference, stabiliser.score, error, sample)
                )
            solve = self._solved_here if tasks is None else partial(self._solved_on, tasks)
            for block, warped in solve(stabiliser, waiting, store.keeps_frames):
                store.add_block(block, warped)
                for report in block.reports:
                    yield SeriesStep(report, finished := finished + 1, total, False, store)

    def _check(self) -> None:
        if self.stop is not None and self.stop():
            raise Stopped

    def _is_due(self, block: range, store: MovieStore) -> bool:
        """Whether the block is not finished, or a frame of it that could not be read now can."""
        if block.start not in store.reports:
            return True
        return bool(
            usable(read_frames(self.inputs, [number for number in block if not store.digests[number]]))
        )

    def _frames(self, stabiliser: Stabiliser, block: range) -> Frames:
        self._check()
        frames = read_frames(self.inputs, block)
        if not stabiliser.knows(list(usable(frames))):
            frames |= read_frames(
                self.inputs, [n for n in with_margin(block, self.inputs.shape[0]) if n not in block]
            )
        return frames

    def _solved_here(
        self, stabiliser: Stabiliser, waiting: list[range], keep_frames: bool
    ) -> Iterator[Solved]:
        for block in waiting:
            yield solve_block(stabiliser, block, self._frames(stabiliser, block), keep_frames, self._check)

    def _solved_on(
        self, tasks: ClusterQueue, stabiliser: Stabiliser, waiting: list[range], keep_frames: bool
    ) -> Iterator[Solved]:
        from dask import delayed

        shared, waiting = tasks.shared(stabiliser), waiting[::-1]
        while waiting or len(tasks):
            while waiting and len(tasks) < tasks.capacity:
                block = waiting.pop()
                frames = delayed(self._frames(stabiliser, block), traverse=False)
                tasks.submit(
                    block.start, delayed(solve_block, pure=False)(shared, block, frames, keep_frames)
                )
            if isinstance(solved := tasks.next_finished()[1], Exception):
                raise solved
            yield solved


def _corrected(store: MovieStore, inputs: FrameInputs, index: int) -> np.ndarray:
    return store.corrected(index, read_frame(inputs, index))
