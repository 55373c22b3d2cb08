"""An output of a series that fills up frame by frame, in memory or in a folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...core.atomic import replacing
from ..views.lazy import lazy_stack


class FrameStack:
    """``waiting`` gives what a frame shows until it is done."""

    def __init__(
        self, shape: tuple[int, ...], folder: Path | None, waiting: Callable[[int], np.ndarray] | None = None
    ) -> None:
        self._shape, self._folder, self._waiting = shape, folder, waiting
        self._memory = np.zeros(shape if folder is None else 0)
        self._done: set[int] = set()

    def add(self, index: int, frame: np.ndarray) -> None:
        if self._folder is None:
            self._memory[index] = frame
        else:
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(self._folder / f"{index:04d}.npy") as temporary:
                np.save(temporary, frame)
        self._done.add(index)

    def array(self) -> Any:
        """Lazy, unless all of it is in memory."""
        if self._folder is None and (self._waiting is None or len(self._done) == self._shape[0]):
            return self._memory
        return lazy_stack(self._shape, self._frame)

    def _frame(self, index: int) -> np.ndarray:
        if index not in self._done:
            return np.zeros(self._shape[1:]) if self._waiting is None else self._waiting(index)
        return self._memory[index] if self._folder is None else np.load(self._folder / f"{index:04d}.npy")
