"""Carry another layer through a registration's deformation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Shapes

from ...errors import InputError
from ..layers.placement import Placement, moved
from ..layers.reading import read_onto
from ..layers.region import outline
from ..layers.roles import Role, axes_with
from ..layers.snapshot import LayerSnapshot
from ..views.lines import compile_shapes
from ..views.maps import look_of, warp_density
from ..views.outputs import LayerSpec
from ..views.registered import Registration

_TO_REFERENCE, _TO_TEMPLATE = "to_reference", "to_template"
_DIRECTIONS = [
    ("from the template to the reference", _TO_REFERENCE),
    ("from the reference to the template", _TO_TEMPLATE),
]
WAYS: dict[type[Layer], list[tuple[str, str]]] = {
    Image: [("density: keep the total", "density"), ("intensity: keep the values", "intensity")],
    Labels: [("labels: invent no value", "labels")],
    Points: _DIRECTIONS,
    Shapes: _DIRECTIONS,
}
_MOST_VERTICES_PER_EDGE = 128
_NOT_COPIED = ("name", "metadata", "properties", "property_choices", "visible", "shape_type")


@dataclass(frozen=True)
class Applied:
    spec: LayerSpec
    note: str = ""


def application(
    registration: Registration, time: int, layer: Layer, way: str
) -> Callable[[], Iterator[Applied]]:
    """Take what is needed from the layer now, and leave the work to the returned task.

    A layer with the series' time axis is carried frame by frame, any other by the frame ``time``.
    """
    axis = registration.grid.time_axis
    if axis is not None and (axis < -layer.ndim):
        if time not in registration.frames:
            raise InputError(f"Frame {time} was not registered. Move the slider to a frame that was.")
        grid = registration.grid.timeless()
        registration = Registration(
            registration.name,
            grid,
            {0: registration.frames[time]},
            registration.group,
            registration.flag,
            serial=registration.serial,
        )
    role = f"applied {layer.unique_id} {way}"
    name = f"{layer.name} on the {'template' if way == _TO_TEMPLATE else 'reference'}"
    if isinstance(layer, Image | Labels):
        source = LayerSnapshot.of(layer, _nearest_level(layer, registration))
        return lambda: _warp(registration, source, way, role, name)
    _, state, layer_type = layer.as_layer_data_tuple()
    placement = Placement.of(layer)
    style = {key: value for key, value in state.items() if key not in (*_NOT_COPIED, *placement.keywords())}
    points = np.array(layer.data, float) if isinstance(layer, Points) else None
    shapes = (
        []
        if points is not None
        else [(np.array(v), t) for v, t in zip(layer.data, layer.shape_type, strict=True)]
    )

    def carry() -> Iterator[Applied]:
        if registration.grid.space[0] < -placement.ndim:
            raise InputError(f"The layer has {placement.ndim} axes, too few for this 3D deformation.")
        data: Any
        if points is not None:
            data = _carried(registration, placement, points, way)
        else:
            compile_shapes()
            data, style["shape_type"] = _carried_shapes(registration, placement, shapes, way)
        yield Applied(LayerSpec(registration, role, name, data, placement, layer_type, style, fresh=True))

    return carry


def _nearest_level(layer: Image | Labels, registration: Registration) -> int:
    """The coarsest level that is still as fine as the frame."""
    if not layer.multiscale or registration.grid.space[0] < -layer.ndim:
        return 0
    matrix = registration.grid.placement.to_indices_of(Placement.of(layer), registration.grid.space)
    coarseness = np.linalg.norm(matrix[:-1, :-1], axis=1)
    fine_enough = (
        np.asarray(layer.downsample_factors)[:, registration.grid.space] <= 1.001 * coarseness
    ).all(axis=1)
    return max(np.flatnonzero(fine_enough).tolist(), default=0)


def _warp(
    registration: Registration, source: LayerSnapshot, kind: str, role: str, name: str
) -> Iterator[Applied]:
    grid, stack, outside = registration.grid, None, 0.0
    times = 1 if grid.time_axis is None else grid.sizes[grid.time_axis]
    for time, outcome in registration.frames.items():
        reading = read_onto(source, grid, kind, "layer", time=time, weigh=True)
        deformation, outside = outcome.deformation, max(outside, reading.outside)
        warped = (
            warp_density(deformation, reading.array)
            if kind == "density"
            else deformation.warp(reading.array, kind)
        )
        if stack is None:
            stack = np.zeros((times, *warped.shape), warped.dtype)
        stack[time] = warped
    assert stack is not None  # a registration has at least one outcome
    data, placement = grid.embedded(stack[0] if grid.time_axis is None else stack, source)
    note = "It was resampled onto the reference's grid first. " if reading.resampled else ""
    note += f"{100 * outside:.3g}% of its mass lies outside the deformation." if outside else ""
    if kind == "labels":
        yield Applied(
            LayerSpec(registration, role, name, np.array(data), placement, "labels", source.look), note
        )
    else:
        name, look = f"{name}, as {kind}", look_of(source, reading.gain)
        yield Applied(
            LayerSpec(registration, role, name, data, placement, style={"rgb": source.rgb}, fitted=look), note
        )


def _carried(registration: Registration, placement: Placement, points: np.ndarray, way: str) -> np.ndarray:
    """Points in their layer's own coordinates. Those on a slice that was not registered stay."""
    result = points.copy()
    for time, outcome in registration.frames.items():
        grid = registration.grid.at_time(time)
        chosen = np.ones(len(points), bool)
        for axis in axes_with(grid.roles, Role.SLICE):
            if axis >= -placement.ndim:
                chosen &= (
                    moved(placement.to_indices_of(grid.placement, [axis]), points[:, [axis]])[:, 0].round()
                    == 0
                )
        matrix, part = (
            placement.to_indices_of(grid.placement, grid.space),
            np.ix_(chosen, np.array(grid.space)),
        )
        result[part] = moved(
            np.linalg.inv(matrix), getattr(outcome.deformation, way)(moved(matrix, points[part]))
        )
    return result


def _carried_shapes(
    registration: Registration, placement: Placement, shapes: list[tuple[np.ndarray, str]], way: str
) -> tuple[list[np.ndarray], list[str]]:
    """Edges bend, so each gets a vertex for every pixel, and every shape becomes a polygon or a path."""
    if not shapes:
        return [], []
    space = registration.grid.space
    to_pixels = placement.to_indices_of(registration.grid.placement, space)[:-1, :-1]
    types = ["path" if kind in ("line", "path") else "polygon" for _, kind in shapes]
    outlines = []
    for (vertices, kind), new_kind in zip(shapes, types, strict=True):
        corners = outline(vertices, kind)
        edges = []
        for start, end in pairwise([*corners, corners[0]] if new_kind == "polygon" else corners):
            pixels = np.linalg.norm(to_pixels @ (end - start)[space])
            edges.append(
                np.linspace(start, end, int(np.clip(pixels, 1, _MOST_VERTICES_PER_EDGE)), endpoint=False)
            )
        outlines.append(np.concatenate([*edges, corners[-1:]] if new_kind == "path" else edges))
    carried = _carried(registration, placement, np.concatenate(outlines), way)
    results = np.split(carried, np.cumsum([len(vertices) for vertices in outlines])[:-1])
    for before, after in zip(outlines, results, strict=True):
        # napari shows a shape only if it lies within one slice.
        flat = np.ptp(before, axis=0) == 0
        if len(space) == 3 and flat[space].sum() == 1:
            after[:, flat] = after[:, flat].mean(axis=0)
    return results, types
