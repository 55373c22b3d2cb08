"""Read boxes of a file that gives only whole planes or strips, without decoding any of them twice."""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .failures import Refusal
from .image import Header, Index, Packing

LARGEST_PACKED = 2**21  # pixels in a frame; a smaller one is decoded again for each box
_BAND_PIXELS = 2**22
_BEST_COMPRESSION = 2048  # deflate reaches 1032, and LZW about 1400


def check_claim(claimed: int, stored: int) -> None:
    """Refuse a header whose pixels, in bytes, could not be deflated into those that the file has."""
    if claimed > _BEST_COMPRESSION * stored:
        raise Refusal(
            f"it is truncated or damaged: {stored:,} compressed bytes cannot hold {claimed:,} of pixels"
        )


class ScratchArray:
    """An array in a temporary file, which takes no memory and vanishes with this object or its process."""

    def __init__(self, shape: Sequence[int], dtype: Any, folder: Path | None = None) -> None:
        self.shape, self.dtype, self.ndim = tuple(shape), np.dtype(dtype), len(shape)
        self.file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.file.truncate(math.prod(shape) * self.dtype.itemsize)
        self._lock = threading.Lock()

    def __getitem__(self, index: Any) -> np.ndarray:
        with self._lock:  # mapped anew, so that the pages that were read are let go
            mapped = np.memmap(self.file, self.dtype, "r", shape=self.shape)
        return np.array(mapped[index])

    def put(self, start: Sequence[int], values: np.ndarray) -> None:
        """Store a box. By plain writes: through a memory map, a full disk kills the process."""
        values = np.ascontiguousarray(values, self.dtype)
        values = values.reshape((1,) * (self.ndim - values.ndim) + values.shape)
        partial = [axis for axis in range(self.ndim) if values.shape[axis] < self.shape[axis]]
        outer = values.shape[: max(partial, default=0)]
        positions = np.indices((*outer, *[1] * (self.ndim - len(outer)))).reshape(self.ndim, -1)
        offsets = np.ravel_multi_index(tuple(positions + np.array(start)[:, None]), self.shape)
        with self._lock:
            for offset, run in zip(offsets.tolist(), values.reshape(len(offsets), -1), strict=True):
                self.file.seek(offset * self.dtype.itemsize)
                rest = run.view(np.uint8).data
                while rest:
                    rest = rest[self.file.write(rest) :]


def has_room(size: int) -> bool:
    """Whether the temporary folder can take so many bytes, and stay half free."""
    return 2 * size < shutil.disk_usage(tempfile.gettempdir()).free


class Unpacked:
    """Reads like ``load``. What a box of a large frame needs is decoded once, into a temporary file."""

    def __init__(self, header: Header, load: Callable[[Index], Any], packing: Packing) -> None:
        self._axes, self._sizes, self._load, self._packing = header.axes, header.sizes, load, packing
        self._frame_axes = header.axes.replace("t", "")
        self._leading = self._frame_axes.partition("y")[0]
        rows, columns = header.geometry.shape[1:]
        step = min(packing.rows or rows, rows)
        self._band = step * math.ceil(_BAND_PIXELS / columns / step)
        self._dtype, self._lock = header.dtype, threading.Lock()
        self._frames: dict[int, tuple[ScratchArray, np.ndarray] | None] = {}

    def __call__(self, index: Index) -> Any:
        chosen = dict(zip(self._axes, index, strict=True))
        frame = chosen.pop("t", 0)
        if isinstance(frame, slice) or not self._is_box(chosen):
            return self._load(index)
        with self._lock:
            if frame not in self._frames:
                self._frames = dict(list(self._frames.items())[-1:]) | {frame: self._new_frame()}
            if (held := self._frames[frame]) is None:
                return self._load(index)
            store, is_done = held
            for piece in np.argwhere(self._needed(chosen, is_done.shape) & ~is_done).tolist():
                top = piece[-1] * self._band
                at: dict[str, Any] = dict(zip(self._leading, piece, strict=False))
                at |= {"t": frame, "y": slice(top, top + self._band)}
                values = self._load(tuple(at.get(axis, slice(None)) for axis in self._axes))
                store.put([*piece[:-1], top, 0, 0][: store.ndim], values)
                is_done[tuple(piece)] = True
        return store[tuple(chosen.values())]

    def _is_box(self, chosen: dict[str, int | slice]) -> bool:
        """Whether it cuts through the planes of a large frame, or takes some planes from a stream."""
        sizes = self._sizes
        is_usual = self._frame_axes.removeprefix(self._leading) in ("yx", "yxc")
        if not is_usual or sizes["z"] * sizes["y"] * sizes["x"] <= LARGEST_PACKED:
            return False
        cut = "zyx" if self._packing.is_stream and isinstance(chosen.get("z"), slice) else "yx"
        return any(range(sizes[axis])[chosen[axis]] != range(sizes[axis]) for axis in cut)

    def _new_frame(self) -> tuple[ScratchArray, np.ndarray] | None:
        """A frame's file, and a flag for each band of each plane. None if the disk has no room."""
        shape = [self._sizes[axis] for axis in self._frame_axes]
        if not has_room(math.prod(shape) * self._dtype.itemsize):
            return None
        pieces = *shape[: len(self._leading)], math.ceil(self._sizes["y"] / self._band)
        return ScratchArray(shape, self._dtype), np.zeros(pieces, bool)

    def _needed(self, chosen: dict[str, int | slice], shape: tuple[int, ...]) -> np.ndarray:
        needed, rows = np.zeros(shape, bool), np.atleast_1d(np.arange(self._sizes["y"])[chosen["y"]])
        needed[tuple(chosen[axis] for axis in self._leading)][..., np.unique(rows // self._band)] = True
        if self._packing.is_stream and needed.any():  # to go back, a stream must start again
            needed.flat[: np.flatnonzero(needed)[-1]] = True
        return needed
