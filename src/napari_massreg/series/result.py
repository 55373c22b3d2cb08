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
    """The registered frames. Check ``converged``, or each of ``frames``, before you use the rest."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._frames = tuple(store.report(index) for index in range(store.shape[0]))

    @property
    def frames(self) -> tuple[FrameReport, ...]:
        """One report for each frame."""
        return self._frames

    @property
    def converged(self) -> bool:
        """Whether every frame converged."""
        return all(frame.converged for frame in self.frames)

    @cached_property
    def warped(self) -> Any:
        """The warped frames, (t, *shape): a dask array if they are on disk. A frame that failed is zero."""
        return self._store.stack()

    @property
    def deformations(self) -> Sequence[Deformation | None]:
        """Each frame's deformation, or None if it failed. Those on disk are read when asked for."""
        return _Deformations(self._store)

    @cached_property
    def sum(self) -> np.ndarray:
        """The motion-corrected sum of the frames that converged."""
        total = np.zeros(self._store.shape[1:])
        for frame in self.frames:
            if frame.converged:
                total += self._store.warped(frame.index)
        return total

    def __repr__(self) -> str:
        converged = sum(frame.converged for frame in self.frames)
        return f"SeriesResult({converged} of {len(self.frames)} frames converged)"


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
