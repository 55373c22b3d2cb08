"""The part of the reference that a Shapes or Labels layer marks."""

from dataclasses import dataclass

import numpy as np
from napari.layers import Labels, Shapes
from scipy import ndimage

from ...errors import InputError
from .output_grid import OutputGrid
from .placement import Placement, moved
from .reading import read_onto
from .snapshot import LayerSnapshot

_ELLIPSE_VERTICES = 64


def outline(vertices: np.ndarray, shape_type: str) -> np.ndarray:
    """A shape's vertices; napari stores an ellipse as the corners of its box."""
    if shape_type != "ellipse":
        return np.array(vertices, float)
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES, endpoint=False)[:, None]
    first, second = (vertices[1] - vertices[0]) / 2, (vertices[3] - vertices[0]) / 2
    return vertices.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second


@dataclass(frozen=True, eq=False)
class Polygons:
    """A snapshot of the closed shapes of a layer."""

    name: str
    outlines: list[np.ndarray]
    placement: Placement


Region = Polygons | LayerSnapshot


def region_of(layer: Shapes | Labels, level: int) -> Region:
    if isinstance(layer, Labels):
        return LayerSnapshot.of(layer, level)
    shapes = zip(layer.data, layer.shape_type, strict=True)
    outlines = [outline(vertices, kind) for vertices, kind in shapes if kind not in ("line", "path")]
    return Polygons(layer.name, outlines, Placement.of(layer))


def restricted(grid: OutputGrid, region: Region, time: int) -> tuple[OutputGrid, np.ndarray | None]:
    """The frame cut to the region's box, and the region's pixels in it unless they fill it."""
    if isinstance(region, LayerSnapshot):
        labels = read_onto(region, grid, "labels", "region", time=time).array
        mask = (labels != 0).reshape(-1, *grid.shape).any(axis=0)
    else:
        grid, mask = _rasterised(grid, region)
    if not mask.any():
        raise InputError(
            f"The region “{region.name}” marks no pixel of the reference. "
            "Draw a rectangle or paint a label on the reference, or choose the whole image."
        )
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    return grid.cropped(grid.space, box), None if mask[box].all() else mask[box]


def _rasterised(grid: OutputGrid, region: Polygons) -> tuple[OutputGrid, np.ndarray]:
    """In a volume, a shape reaches through all slices."""
    from skimage.measure import grid_points_in_poly

    flat, low, high = [], np.array(grid.shape), np.zeros(len(grid.shape), int)
    for vertices in region.outlines:
        plane = [axis for axis in grid.space if axis >= -vertices.shape[1] and np.ptp(vertices[:, axis])]
        if len(plane) != 2:
            continue
        sides = [grid.space.index(axis) for axis in plane]
        polygon = moved(region.placement.to_indices_of(grid.placement, plane), vertices[:, plane])
        start, stop = np.zeros_like(low), np.array(grid.shape)
        start[sides], stop[sides] = np.ceil(polygon.min(axis=0)), np.floor(polygon.max(axis=0)) + 1
        low, high = np.minimum(low, start).clip(0), np.maximum(high, stop).clip(0, grid.shape)
        flat.append((sides, polygon))
    if (high <= low).any():
        return grid, np.zeros(0, bool)
    mask = np.zeros(high - low, bool)
    for sides, polygon in flat:
        inside = grid_points_in_poly(tuple((high - low)[sides]), polygon - low[sides])
        mask |= np.expand_dims(inside, [axis for axis in range(mask.ndim) if axis not in sides])
    return grid.cropped(grid.space, list(map(slice, low, high))), mask
