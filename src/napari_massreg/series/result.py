"""What the registration of a series gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np

from ..deformation import Deformation
from .frame import FrameReport
from .store import Store


class SeriesResult:
    """The registered frames. Check ``converged``, or each of ``frames``, before you use the rest.

    Attributes
    ----------
    converged : bool
        Whether every frame did.
    frames : tuple
        For each frame: ``index``, ``converged``, ``status``, ``message``, ``mismatch_before``,
        ``mismatch_after``, ``doubts``, ``residual``, ``energy``, ``iterations``, ``folded_cells``,
        ``offset``, ``keeps_mass``, ``started_from`` and ``warnings``.
    warped, covered : array
        As in `Result`, for every frame. They are dask arrays if the frames are on disk. A failed frame is 0.
    mass_change : array or None
        Likewise, if ``sources`` let mass change and the frames were registered one by one. Of several
        channels, it is that of the one that told most.
    sum : ndarray
        The motion-corrected sum of the frames that converged.
    mean : ndarray
        Their mean, in each pixel over the frames that saw it.
    valid : ndarray of bool
        The pixels that all of them saw.
    reference : ndarray
        The reference that was used.
    shifts : ndarray
        Each frame's mean displacement in pixels, of shape (t, d); NaN if it failed.
    score : (float, float) or None
        Of a movie: the correlation of a frame with the others, before and after. The motion is fitted to the
        even rows and judged by the odd ones, so that noise cannot earn it.
    deformations : sequence
        Each frame's `Deformation`, or None if it failed.
    warnings : tuple of str
        What was done to the files of the whole series, if it came from files.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_massreg import register_series
    >>> t, y, x = np.indices((3, 24, 24))
    >>> series = np.exp(-((y - 12) ** 2 + (x - 11 - t) ** 2) / 20)
    >>> series[2] = 0
    >>> result = register_series(series)
    >>> [frame.status for frame in result.frames]
    ['converged', 'converged', 'failed']
    """

    def __init__(self, store: Store) -> None:
        self.warnings: tuple[str, ...] = ()
        self._store = store

    @cached_property
    def _frames(self) -> tuple[FrameReport, ...]:
        return tuple(map(self._store.report, range(self._store.shape[0])))

    @property
    def frames(self) -> tuple[FrameReport, ...]:
        return self._frames

    @property
    def converged(self) -> bool:
        return all(frame.converged for frame in self.frames)

    @cached_property
    def warped(self) -> Any:
        return self._store.stack("warped")

    @cached_property
    def covered(self) -> Any:
        return self._store.stack("covered")

    @cached_property
    def mass_change(self) -> Any:
        manifest = self._store.manifest
        return (
            None
            if manifest.is_movie or manifest.options.sources == "none"
            else self._store.stack("mass_change")
        )

    @property
    def deformations(self) -> Sequence[Deformation | None]:
        """Those on disk are read when they are asked for."""
        return _Deformations(self._store)

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._store.sums()

    @cached_property
    def sum(self) -> np.ndarray:
        return self._sums[0]

    @cached_property
    def mean(self) -> np.ndarray:
        total, covered, count = self._sums
        if (axis := self._store.manifest.channel_axis) is not None:
            count = np.expand_dims(count, axis - 1)
        return covered_mean(total, covered, count, int(np.count_nonzero(self._store.figures.converged)))

    @cached_property
    def valid(self) -> np.ndarray:
        return self._sums[2] >= max(np.count_nonzero(self._store.figures.converged), 1)

    @property
    def reference(self) -> np.ndarray | None:
        return self._store.reference()

    @property
    def score(self) -> tuple[float, float] | None:
        return self._store.score()

    @cached_property
    def shifts(self) -> np.ndarray:
        return self._store.shifts()

    def __repr__(self) -> str:
        converged = sum(frame.converged for frame in self.frames)
        return f"SeriesResult({converged} of {len(self.frames)} frames converged)"


def covered_mean(total: np.ndarray, covered: np.ndarray, count: np.ndarray, frames: int) -> np.ndarray:
    """The mean over the frames that cover each pixel; where none does, over all. See `Store.sums`."""
    return np.where(count > 0, covered / np.maximum(count, 1), total / max(frames, 1))


def store_of(result: SeriesResult) -> Store:
    """The live store behind a result, for the front ends. It is no public name."""
    return result._store


def stored_image(result: SeriesResult, name: str, index: int) -> np.ndarray:
    """One frame of a stack, without the graph that dask builds for all of them."""
    return result._store.image(name, index)


@dataclass(frozen=True)
class SeriesStep:
    """One more frame is finished."""

    frame: FrameReport
    finished: int
    total: int
    resumed: bool  # an earlier run had finished this frame
    _store: Store = field(repr=False, compare=False)

    @property
    def progress(self) -> float:
        return self.finished / self.total

    @cached_property
    def result(self) -> SeriesResult:
        """The series so far: on the last step the whole of it, before that with "unfinished" frames."""
        return SeriesResult(self._store)


class _Deformations(Sequence[Deformation | None]):
    def __init__(self, store: Store) -> None:
        self._store = store

    def __len__(self) -> int:
        return self._store.shape[0]

    @overload
    def __getitem__(self, key: int) -> Deformation | None: ...
    @overload
    def __getitem__(self, key: slice) -> list[Deformation | None]: ...
    def __getitem__(self, key: int | slice) -> Any:
        chosen = range(len(self))[key]
        if isinstance(chosen, range):
            return [self._store.deformation(index) for index in chosen]
        return self._store.deformation(chosen)
