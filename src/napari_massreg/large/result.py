"""The result of a run whose images do not come back in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..assess.landmarks import landmark_errors
from ..core.lazy import lazy_windows
from ..core.pair import Landmarks
from ..core.window import Window
from ..deformation import Deformation
from ..errors import InputError
from ..result import Result
from .carrying import Carried
from .folder import IMAGES, SUFFIX
from .inputs import Inputs
from .multiscale import Store, open_multiscale, tile_of


@dataclass(frozen=True, eq=False)
class LargeResult(Result):
    """A `Result` whose ``warped``, ``difference``, ``covered`` and ``mass_change`` are dask arrays.

    Attributes
    ----------
    overview : Result
        The result on binned images that fit in memory. None while the images are still being read.
    folder : Path
        Where the images lie, as multiscale OME-Zarr. None in an unfinished result, whose arrays are computed
        when they are asked for.
    folded_cells : int
    """

    overview: Result | None = field(default=None, repr=False)
    folder: Path | None = None
    folded_cells: int = 0
    _landmarks: Landmarks | None = field(default=None, repr=False)
    _levels: Callable[[str], list[Any]] | None = field(default=None, repr=False)

    def pyramid(self, name: str) -> list[Any]:
        """The levels of "warped", "difference", "jacobian", "mass_change" or "covered", from the finest."""
        if name not in IMAGES or self._levels is None:
            raise InputError(f"There is no image {name!r}. The images are {', '.join(IMAGES)}.")
        return self._levels(name)

    def stored(self, name: str) -> Any:
        """The Zarr array of such an image's finest level. Any channels come first."""
        if self.folder is None:
            raise InputError("An unfinished result has stored no images.")
        return Store(self.folder / (name + SUFFIX) / "0").array()

    @cached_property
    def covered(self) -> Any:
        return self.pyramid("covered")[0]

    @cached_property
    def mass_change(self) -> Any:
        return self.pyramid("mass_change")[0]

    @cached_property
    def landmark_errors(self) -> np.ndarray | None:
        return landmark_errors(self.deformation, self._landmarks) if self._landmarks else None

    @cached_property
    def uncertainty(self) -> Any:
        """The overview's, in the full images' pixels. Finer levels have mostly lowered the errors."""
        if self.overview is None or (coarse := self.overview.uncertainty) is None:
            return None
        shape = self.deformation.shape
        return lazy_windows(partial(_enlarged, coarse, shape), (len(shape),), shape, tile_of(shape, 4), float)


def _enlarged(lengths: np.ndarray, shape: tuple[int, ...], window: tuple[slice, ...]) -> np.ndarray:
    """A window of a binned image's (d, *grid) lengths, for the image of ``shape``."""
    zoom = np.divide(shape, lengths.shape[1:])
    cells = [
        ((np.arange(each.start, each.stop) + 0.5) / by).astype(int)
        for each, by in zip(window, zoom, strict=True)
    ]
    return lengths[:, *np.ix_(*cells)] * zoom.reshape(-1, *[1] * len(shape))


def stored_levels(folder: Path, ndim: int, axis: int | None, holder: Any, name: str) -> list[Any]:
    """The levels of a finished run's image. They keep ``holder`` alive, which may own the folder."""
    levels = open_multiscale(folder / (name + SUFFIX), holder, bool if name == "covered" else None)
    return [_with_channels_at(each, axis, ndim) for each in levels]


def computed_levels(inputs: Inputs, deformation: Deformation, kind: str, name: str) -> list[Any]:
    """An unfinished run's image, as one level."""
    shape, channels, axis = deformation.shape, inputs[0].channels, inputs[0].axis
    leading = () if axis is None or name in ("covered", "jacobian") else (channels,)
    read = partial(_computed, inputs, deformation, kind, name, leading)
    array = lazy_windows(
        read, leading, shape, tile_of(shape, 4 * channels), bool if name == "covered" else float
    )
    return [_with_channels_at(array, axis, len(shape))]


def _computed(
    inputs: Inputs,
    deformation: Deformation,
    kind: str,
    name: str,
    leading: tuple[int, ...],
    slices: tuple[slice, ...],
) -> np.ndarray:
    """The totals are not known yet, so the template is not scaled, and no change of mass is shown."""
    window = Window.of(slices)
    if name == "mass_change":
        return np.ones((*leading, *window.shape))
    carried, (reference, seen) = Carried.of(inputs[1], deformation, window, kind), inputs[0].values(window)
    if name in ("covered", "jacobian"):
        return carried.jacobian if name == "jacobian" else carried.in_view & seen
    warped = inputs[1].from_mass(carried.shown)
    values = warped if name == "warped" else np.where(carried.in_view & seen, warped - reference, 0.0)
    return values.reshape(*leading, *window.shape)


def _with_channels_at(array: Any, axis: int | None, ndim: int) -> Any:
    if not axis or array.ndim == ndim:
        return array
    return array.transpose(*range(1, axis + 1), 0, *range(axis + 1, ndim + 1))
