"""The part of the reference that a Shapes or Labels layer marks."""

from dataclasses import dataclass

import numpy as np
from napari.layers import Labels, Shapes
from scipy import ndimage

from ...errors import InputError
from .frame import Frame
from .placement import Placement, moved
from .reading import read_onto
from .source import Source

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


Region = Polygons | Source


def region_of(layer: Shapes | Labels, level: int) -> Region:
    if isinstance(layer, Labels):
        return Source.of(layer, level)
    shapes = zip(layer.data, layer.shape_type, strict=True)
    outlines = [outline(vertices, kind) for vertices, kind in shapes if kind not in ("line", "path")]
    return Polygons(layer.name, outlines, Placement.of(layer))


def restricted(frame: Frame, region: Region, time: int) -> tuple[Frame, np.ndarray | None]:
    """The frame cut to the region's box, and the region's pixels in it unless they fill it."""
    if isinstance(region, Source):
        labels = read_onto(region, frame, "labels", "region", time=time).array
        mask = (labels != 0).reshape(-1, *frame.shape).any(axis=0)
    else:
        frame, mask = _rasterised(frame, region)
    if not mask.any():
        raise InputError(
            f"The region “{region.name}” marks no pixel of the reference. "
            "Draw a rectangle or paint a label on the reference, or choose the whole image."
        )
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    return frame.cropped(frame.space, box), None if mask[box].all() else mask[box]


def _rasterised(frame: Frame, region: Polygons) -> tuple[Frame, np.ndarray]:
    """In a volume, a shape reaches through all slices."""
    from skimage.measure import grid_points_in_poly

    flat, low, high = [], np.array(frame.shape), np.zeros(len(frame.shape), int)
    for vertices in region.outlines:
        plane = [axis for axis in frame.space if axis >= -vertices.shape[1] and np.ptp(vertices[:, axis])]
        if len(plane) != 2:
            continue
        sides = [frame.space.index(axis) for axis in plane]
        polygon = moved(region.placement.to_indices_of(frame.placement, plane), vertices[:, plane])
        start, stop = np.zeros_like(low), np.array(frame.shape)
        start[sides], stop[sides] = np.ceil(polygon.min(axis=0)), np.floor(polygon.max(axis=0)) + 1
        low, high = np.minimum(low, start).clip(0), np.maximum(high, stop).clip(0, frame.shape)
        flat.append((sides, polygon))
    if (high <= low).any():
        return frame, np.zeros(0, bool)
    mask = np.zeros(high - low, bool)
    for sides, polygon in flat:
        inside = grid_points_in_poly(tuple((high - low)[sides]), polygon - low[sides])
        mask |= np.expand_dims(inside, [axis for axis in range(mask.ndim) if axis not in sides])
    return frame.cropped(frame.space, list(map(slice, low, high))), mask
