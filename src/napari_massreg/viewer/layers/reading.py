"""Read a layer onto a frame: its displayed slice, only as much as is needed, resampled if it must be."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ...deformation import resample
from ...deformation.checks import finite_floats
from ...errors import InputError
from .output_grid import OutputGrid
from .placement import moved
from .roles import Role, axes_with
from .snapshot import LayerSnapshot

_SAME_PLACE = 1e-4  # in pixels; headers keep their geometry in single precision

Index = list[int | slice]


@dataclass(frozen=True, eq=False)
class Reading:
    array: np.ndarray  # (channels, colour, space), on the frame's grid
    index: Index  # the part of the layer's data that was read
    resampled: bool = False
    gain: float = 1.0  # what resampling multiplied the values by
    outside: float = 0.0  # the fraction of the mass that is off the frame


def read_onto(
    source: LayerSnapshot, grid: OutputGrid, kind: str, name: str, *, time: int = 0, weigh: bool = False
) -> Reading:
    """``name`` is the layer's part in messages. ``weigh`` asks for `Reading.outside`, which reads it all."""
    name = f"{name} “{source.name}”"
    whole = _slice_index(source, grid, name, time)
    matrix = grid.placement.to_indices_of(source.placement, grid.space)
    box, matrix = _covering_box(matrix, grid.shape, [source.shape[axis] for axis in grid.space], name)
    index = list(whole)
    for axis, cells in zip(grid.space, box, strict=True):
        index[axis] = cells
    array = _space_last(np.asarray(source.data[tuple(index)]), source, grid)
    if kind != "labels":
        array = finite_floats(array, name)
    ndim, gain = len(grid.shape), 1.0
    resampled = array.shape[-ndim:] != grid.shape or not np.array_equal(matrix, np.eye(ndim + 1))
    kept = 0.0
    if kind == "density":
        # Values counted from a negative floor (CT numbers) keep their meaning only if they are averaged.
        floor, area = min(float(array.min()), 0.0), abs(float(np.linalg.det(matrix[:-1, :-1])))
        mass = resample(array - floor, matrix, grid.shape) if resampled else array - floor
        kept, gain = float(mass.sum()), 1.0 if floor else area
        if resampled:
            array = mass / area + floor if floor else mass
    elif resampled:
        array = resample(array, matrix, grid.shape, kind)
    cropped = any(
        cells.stop - cells.start < source.shape[a] for a, cells in zip(grid.space, box, strict=True)
    )
    outside = 0.0
    if weigh and kind == "density" and (resampled or cropped):
        total = _mass_above(floor, source, whole)
        outside = 1 - kept / total if total else 0.0
    return Reading(array, index, resampled, gain, outside if outside > 1e-9 else 0.0)


def _slice_index(source: LayerSnapshot, grid: OutputGrid, name: str, time: int) -> Index:
    if not source.has(grid.space[0]):
        raise InputError(
            f"The {name} has {source.ndim} axes, too few for this {len(grid.space)}D deformation. "
            "Choose another layer, or register the displayed slice instead of the volume."
        )
    index: Index = [slice(None)] * source.ndim
    for axis in filter(source.has, axes_with(grid.roles, Role.SLICE, Role.TIME)):
        position = grid.placement.matrix([axis])[0, -1]
        is_time = grid.roles[axis] is Role.TIME
        chosen = time if is_time else source.placement.index_at(axis, position, grid.placement.units)
        if not 0 <= chosen < source.shape[axis]:
            wanted = f"frame {chosen}" if is_time else "slice at this position of the slider"
            raise InputError(f"The {name} has no {wanted}. Choose one that all the layers have.")
        index[axis] = chosen
    return index


def _covering_box(
    matrix: np.ndarray, shape: tuple[int, ...], sizes: list[int], name: str
) -> tuple[list[slice], np.ndarray]:
    """The layer's pixels under the frame, and the matrix from the frame to that box."""
    corners = np.array(list(product(*((-0.5, n - 0.5) for n in shape))))
    aligned = np.abs(moved(matrix, corners) - moved(matrix.round(), corners)).max() < _SAME_PLACE
    matrix = matrix.round() if aligned else matrix.copy()
    reach = moved(matrix, corners) + 0.5
    if (reach.max(axis=0) <= 0).any() or (reach.min(axis=0) >= sizes).any():
        raise InputError(
            f"The {name} does not overlap the reference. Give the layers the same scale and units, "
            "or move one onto the other."
        )
    margin = 0 if aligned else 1  # for interpolation
    low = np.maximum(np.floor(reach.min(axis=0)) - margin, 0).astype(int)
    high = np.minimum(np.ceil(reach.max(axis=0)) + margin, sizes).astype(int)
    matrix[:-1, -1] -= low
    return [slice(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)], matrix


def _space_last(array: np.ndarray, source: LayerSnapshot, grid: OutputGrid) -> np.ndarray:
    remaining = sorted(grid.channel_axes(source) + grid.space)
    return np.moveaxis(array, [remaining.index(axis) for axis in grid.space], range(-len(grid.space), 0))


def _mass_above(floor: float, source: LayerSnapshot, index: Index) -> float:
    """Summed a slab at a time, since the layer may be far larger than memory."""
    axis = max((a for a, part in enumerate(index) if isinstance(part, slice)), key=source.shape.__getitem__)
    pixels = math.prod(n for n, part in zip(source.shape, index, strict=True) if isinstance(part, slice))
    rows = max(1, source.shape[axis] * 2**24 // pixels)
    total = 0.0
    for start in range(0, source.shape[axis], rows):
        slab: list[Any] = [*index[:axis], slice(start, start + rows), *index[axis + 1 :]]
        total += float(np.nansum((np.asarray(source.data[tuple(slab)], float) - floor).clip(0)))
    return total
