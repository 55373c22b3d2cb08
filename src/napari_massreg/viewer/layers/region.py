"""The pixels that a Shapes or Labels layer marks."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from napari.layers import Labels, Shapes
from scipy import ndimage

from ...errors import InputError
from ...workflows.aligned import NoOverlapError
from ...workflows.points import in_indices
from .inputs import aligned_layer
from .output_grid import OutputGrid
from .placement import Placement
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


def mask_of(region: Region, grid: OutputGrid) -> np.ndarray:
    """What any frame of a series marks counts in all. In a volume, a shape reaches through all slices."""
    mask = np.zeros(grid.shape, bool)
    if isinstance(region, Polygons):
        from skimage.measure import grid_points_in_poly

        for sides, polygon in _polygons(region, grid):
            inside = grid_points_in_poly(tuple(grid.shape[side] for side in sides), polygon)
            mask |= np.expand_dims(inside, [axis for axis in range(mask.ndim) if axis not in sides])
    else:
        with suppress(NoOverlapError):
            aligned = aligned_layer(region, grid)
            for frame in range(aligned.source.frames):
                mask |= aligned.labels(frame).any(axis=0)
    if not mask.any():
        raise _marks_nothing(region)
    return mask


def box_around(region: Region, grid: OutputGrid) -> list[slice]:
    """The marked pixels' bounding box. For shapes, no array of the grid's size is made."""
    if not isinstance(region, Polygons):
        return list(ndimage.find_objects(mask_of(region, grid).view(np.uint8))[0])
    low, high = np.array(grid.shape), np.zeros(len(grid.shape), int)
    for sides, polygon in _polygons(region, grid):
        start, stop = np.zeros_like(low), np.array(grid.shape)
        start[sides], stop[sides] = np.ceil(polygon.min(axis=0)), np.floor(polygon.max(axis=0)) + 1
        low, high = np.minimum(low, start).clip(0), np.maximum(high, stop).clip(0, grid.shape)
    if (high <= low).any():
        raise _marks_nothing(region)
    return list(map(slice, low.tolist(), high.tolist()))


def _polygons(region: Polygons, grid: OutputGrid) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each shape's two axes among the grid's, and its vertices in the grid's indices."""
    for vertices in region.outlines:
        plane = [axis for axis in grid.space if axis >= -vertices.shape[1] and np.ptp(vertices[:, axis])]
        if len(plane) == 2:
            matrix = region.placement.to_indices_of(grid.placement, plane)
            yield [grid.space.index(axis) for axis in plane], in_indices(matrix, vertices[:, plane])


def _marks_nothing(region: Region) -> InputError:
    return InputError(
        f"The mask “{region.name}” marks no pixel of the image. "
        "Draw a shape or paint a label on the image, or choose no mask."
    )
