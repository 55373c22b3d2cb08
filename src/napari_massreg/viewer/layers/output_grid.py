"""The grid of a registration, and its place among a layer's axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.components import Dims

from ...io.alignment import regridded, zoom_matrix
from ...io.geometry import Geometry
from ...io.units import unit_symbol
from ...workflows.arrays import geometry_of
from ...workflows.points import in_indices
from .placement import Placement, unit_factor
from .roles import Role, Roles, axes_with, role_by_name
from .snapshot import LayerSnapshot


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """The index space of the output layers. A slice's axis has size 1; axes further left are channels."""

    placement: Placement
    roles: Roles
    sizes: tuple[int, ...]
    in_file: Geometry | None = None  # where the reference's file says that the deformation's pixels lie

    @classmethod
    def plain(cls, shape: Sequence[int], placement: Placement) -> "OutputGrid":
        return cls(placement, (Role.SPACE,) * len(shape), tuple(shape))

    @property
    def ndim(self) -> int:
        return len(self.roles)

    @property
    def space(self) -> list[int]:
        return axes_with(self.roles, Role.SPACE)

    @property
    def time_axis(self) -> int | None:
        return next(iter(axes_with(self.roles, Role.TIME)), None)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the deformation."""
        return tuple(self.sizes[axis] for axis in self.space)

    @property
    def unit(self) -> str:
        return self.placement.units[self.space[-1]]

    @property
    def frame_count(self) -> int:
        return 1 if self.time_axis is None else self.sizes[self.time_axis]

    @property
    def seconds_per_frame(self) -> float | None:
        """None unless the time axis has a unit of time."""
        if (axis := self.time_axis) is None or role_by_name("", self.placement.units[axis]) is not Role.TIME:
            return None
        return float(abs(self.placement.scale[axis]) * unit_factor(self.placement.units[axis], "s"))

    def matrix_of(self, placement: Placement) -> np.ndarray:
        """A layer's indices to napari's world, along the grid's axes of space and in its one unit."""
        return placement.matrix(self.space, [self.unit] * self.ndim)

    @property
    def in_world(self) -> Geometry:
        return geometry_of(self.shape, self.matrix_of(self.placement), self.unit)

    @property
    def geometry(self) -> Geometry:
        """That of the files which are saved."""
        return self.in_file or self.in_world

    @property
    def unit_symbol(self) -> str:
        if self.unit == "pixel":  # napari's default, whatever the scale
            return "px" if np.allclose(self.in_world.spacing, 1) else "world units"
        return unit_symbol(self.unit) or self.unit

    def cropped(self, axes: Sequence[int], box: Sequence[slice]) -> "OutputGrid":
        """A box in space no longer has the file's geometry."""
        origin, sizes = np.zeros(self.ndim), list(self.sizes)
        for axis, cells in zip(axes, box, strict=True):
            origin[axis], sizes[axis] = cells.start, int(cells.stop - cells.start)
        in_file = None if set(axes) & set(self.space) else self.in_file
        return OutputGrid(self.placement.regridded(origin), self.roles, tuple(sizes), in_file)

    def resized(self, shape: Sequence[int], matrix: np.ndarray | None = None) -> "OutputGrid":
        """With ``shape`` pixels in space. ``matrix`` leads from their indices; by default, box on box."""
        matrix = zoom_matrix(np.divide(self.shape, shape)) if matrix is None else matrix
        origin, step, sizes = np.zeros(self.ndim), np.ones(self.ndim), np.array(self.sizes)
        origin[self.space], step[self.space], sizes[self.space] = matrix[:-1, -1], np.diag(matrix)[:-1], shape
        in_file = self.in_file and regridded(self.in_file, matrix, shape)
        return OutputGrid(self.placement.regridded(origin, step), self.roles, tuple(sizes.tolist()), in_file)

    def at_time(self, time: int) -> "OutputGrid":
        """One frame of a series, as a slice."""
        if self.time_axis is None:
            return self
        roles = tuple(Role.SLICE if role is Role.TIME else role for role in self.roles)
        return replace(self.cropped([self.time_axis], [slice(time, time + 1)]), roles=roles)

    def timeless(self) -> "OutputGrid":
        """For an image that is shown at every time."""
        return replace(
            self, roles=tuple(Role.CHANNELS if r is Role.TIME else r for r in self.roles)
        ).trimmed()

    def trimmed(self) -> "OutputGrid":
        """Without leading channel axes, along which napari repeats a layer by itself."""
        ndim = -axes_with(self.roles, Role.SPACE, Role.TIME, Role.SLICE)[0]
        return OutputGrid(self.placement.last(ndim), self.roles[-ndim:], self.sizes[-ndim:], self.in_file)

    def channel_axes(self, source: LayerSnapshot) -> list[int]:
        return [a for a in range(-source.ndim, 0) if a < -self.ndim or self.roles[a] is Role.CHANNELS]

    def displayed(self, dims: Dims) -> list[int]:
        """The index at the viewer's sliders along each axis, kept within the grid."""
        indices = [0] * self.ndim
        for axis in range(-min(self.ndim, dims.ndim), 0):
            index = self.placement.index_at(axis, dims.point[axis], dims.units)
            indices[axis] = min(max(index, 0), self.sizes[axis] - 1)
        return indices

    def to_world(self, points: np.ndarray, dims: Dims) -> np.ndarray:
        """(n, ndim) indices in the units of the viewer's sliders and camera."""
        return in_indices(self.placement.matrix(range(-self.ndim, 0), dims.units), points)

    def embedded(self, array: Any, like: LayerSnapshot | None = None) -> tuple[Any, Placement]:
        """A layer's data and placement for an array of shape (time, all channels of ``like``, space).

        A list of ever smaller arrays gives a tuple, the levels of a multiscale layer.
        """
        if isinstance(array, list):
            found = [self.resized(level.shape[-len(self.space) :]).embedded(level, like) for level in array]
            levels = tuple(data for data, _ in found)
            return levels if len(levels) > 1 else levels[0], found[0][1]
        channels = [] if like is None else self.channel_axes(like)
        ndim = max([self.ndim, *(-axis for axis in channels)])
        placement = self.placement.last(ndim)
        sizes: list[Any] = [1] * (ndim - self.ndim) + list(self.sizes)
        targets = [ndim + axis for axis in (*axes_with(self.roles, Role.TIME), *channels)]
        if like is not None:
            for axis in channels:
                placement, sizes[axis] = placement.with_axis_of(like.placement, axis), like.shape[axis]
            if like.rgb:
                targets.append(ndim)
                sizes.append(like.data.shape[-1])
        targets += [ndim + axis for axis in self.space]
        array = array.reshape([sizes[axis] for axis in targets])
        absent = [axis for axis in range(ndim) if axis not in targets]
        data = np.moveaxis(array[(None,) * len(absent)], range(len(sizes)), absent + targets)
        return data if data.shape == tuple(sizes) else np.broadcast_to(data, sizes), placement
