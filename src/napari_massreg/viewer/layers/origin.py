"""Where the reader puts a file, and what the layer remembers of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...io.geometry import Geometry
from ...io.image import Image
from ...io.units import UNIT_NAMES
from .placement import Placement

KEY = "massreg file"

_UNTILTED = 1e-6


def placement_of(
    geometry: Geometry, has_time: bool = False, seconds_per_frame: float | None = None
) -> Placement:
    """napari's world is the file's (z, y, x), turned if need be so that the file's slices are napari's.

    napari can neither slice an oblique volume nor show a slice that stands edge-on. Flips and a turn within
    the slices are kept, and files with one direction keep their places relative to each other.
    """
    steps, origin = geometry.steps, geometry.origin[::-1]
    direction = geometry.affine[2::-1, :3] / steps
    _, nearest = linear_sum_assignment(-np.abs(direction.T))
    direction, origin = direction[nearest], origin[nearest]
    across = 0 if len(geometry.axes) == 3 else geometry.shape.index(1)
    if np.abs(np.delete([direction[across], direction[:, across]], across, axis=1)).max() > _UNTILTED:
        upright = np.diag(np.sign(np.diag(direction)))
        direction, origin = upright, upright @ np.linalg.solve(direction, origin)
    axes, count = geometry.axes, len(geometry.axes)
    placement = Placement.plain([seconds_per_frame or 1.0] * has_time + steps[axes].tolist())
    placement.translate[-count:], placement.rotate[-count:, -count:] = (
        origin[axes],
        direction[np.ix_(axes, axes)],
    )
    units = ("second" if seconds_per_frame else "pixel",) * has_time + (
        UNIT_NAMES.get(geometry.unit or "", "pixel"),
    ) * count
    return replace(placement, units=units, axis_labels=("t",) * has_time + tuple("zyx"[-count:]))


@dataclass(frozen=True, eq=False)
class FileOrigin:
    """The layers of one file's channels share the ``image``."""

    image: Image
    data_name: str  # that of the dask array
    placement: Placement  # as it was opened
    channel: int | None = None  # None if the layer holds all channels
    stored_levels: int = 1  # of a multiscale layer; its further levels skip pixels, and serve only to look at

    def __deepcopy__(self, memo: Any) -> "FileOrigin":
        return self  # an open file cannot be copied, and napari copies a duplicate's metadata

    def describes(self, data: Any, placement: Placement) -> bool:
        is_same_data = getattr(data, "name", None) == self.data_name
        return is_same_data and placement.agrees_with(self.placement, range(-placement.ndim, 0))


def origin_in(metadata: dict[str, Any]) -> FileOrigin | None:
    origin = metadata.get(KEY)
    return origin if isinstance(origin, FileOrigin) else None


def true_levels(layer: Any) -> int:
    """How many levels of an Image or Labels layer hold the whole image, and so can be registered."""
    origin = origin_in(layer.metadata)
    return (
        1
        if not layer.multiscale
        else min(origin.stored_levels, len(layer.data))
        if origin
        else len(layer.data)
    )


def channel_in_file(metadata: dict[str, Any]) -> int:
    """By a layer's metadata, which channel of its file it was opened as."""
    return ((origin := origin_in(metadata)) and origin.channel) or 0


def share_a_file(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two layers, by their metadata, are different channels of one file."""
    one, other = origin_in(first), origin_in(second)
    return one is not None and other is not None and one.image is other.image and one.channel != other.channel
