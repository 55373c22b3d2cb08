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
        ``offset``, ``started_from`` and ``warnings``.
    warped, covered : array
        As in `Result`, for every frame. They are dask arrays if the frames are on disk. A failed frame is 0.
    mass_change : array or None
        Likewise, if ``sources`` let mass change.
    sum : ndarray
        The motion-corrected sum of the frames that converged.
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
        self._frames = tuple(store.report(index) for index in range(store.shape[0]))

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
        return None if self._store.manifest.options.sources == "none" else self._store.stack("mass_change")

    @property
    def deformations(self) -> Sequence[Deformation | None]:
        """Those on disk are read when they are asked for."""
        return _Deformations(self._store)

    @cached_property
    def sum(self) -> np.ndarray:
        total = np.zeros(self._store.shape[1:])
        for frame in self.frames:
            if frame.converged:
                total += self._store.image("warped", frame.index)
        return total

    def __repr__(self) -> str:
        converged = sum(frame.converged for frame in self.frames)
        return f"SeriesResult({converged} of {len(self.frames)} frames converged)"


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
