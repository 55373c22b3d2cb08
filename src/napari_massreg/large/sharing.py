"""Make sure that a cluster's workers can read the images, and write to the run's folder."""

import secrets
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import is_on_cluster, read_window
from ..core.window import Window
from ..errors import InputError
from .folder import Outcome
from .inputs import Inputs
from .multiscale import Store, tile_of
from .work import Work


@dataclass(frozen=True)
class _Sees:
    """The job that tells whether a worker sees a file."""

    path: Path

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        return {"sees": self.path.exists()}


def for_workers(work: Work, inputs: Inputs) -> Generator[None, None, Inputs]:
    """The inputs, with a copy in the folder in place of each array that lives in memory."""
    (place := work.folder.scratch / "shared").mkdir(exist_ok=True)
    (marker := place / secrets.token_hex(8)).touch()

    def check(window: Window, found: Outcome) -> None:
        if not found["sees"]:
            raise InputError(
                f"The cluster's workers cannot see {work.folder.path}. Give an output folder that has "
                "the same path on all machines."
            )

    yield from work.stream(_Sees(marker), [Window.whole((1,))], check, 0)
    found = []
    for each in inputs:
        tile = tile_of(each.shape, each.channels)
        image = yield from _copied(each.image, place / each.name, tile, each.axis)
        mask = yield from _copied(each.mask, place / f"{each.name}-mask", tile, each.axis)
        found.append(replace(each, image=image, mask=mask))
    return found[0], found[1]


def _copied(array: Any, path: Path, tile: tuple[int, ...], axis: int | None) -> Generator[None, None, Any]:
    if not isinstance(array, np.ndarray) and not is_on_cluster(array):
        return array
    chunks = list(tile)
    if axis is not None and array.ndim > len(tile):
        chunks.insert(axis, array.shape[axis])
    (path / ".zarray").unlink(missing_ok=True)  # an earlier run's copy may be of another image
    store = Store.made(path, array.shape, chunks, array.dtype.newbyteorder("="))
    for window in Window.tiles(array.shape, chunks):
        store.write(window, np.asarray(read_window(array, window.slices)))
        yield
    return store.array()
