"""Carry another layer through a registration's deformation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Shapes

from ...deformation import Deformation, resized
from ...errors import InputError
from ...io.alignment import Alignment
from ...workflows.aligned import AlignedImage
from ...workflows.finer import FinerGrid, copy_matrix, spans_same_box
from ...workflows.lazy_images import LazyWarp, is_too_large, lazy_labels_back
from ...workflows.points import in_indices, moved_points
from ..layers.inputs import aligned_layer, layer_input, lie_as_filed
from ..layers.output_grid import OutputGrid
from ..layers.placement import Placement
from ..layers.region import outline
from ..layers.roles import Role, axes_with
from ..layers.snapshot import LayerSnapshot
from ..views.lines import compile_shapes
from ..views.maps import look_of
from ..views.outputs import LayerSpec
from ..views.pyramids import Pyramid, stored_pyramid
from ..views.registered import Registration
from ..views.sides import Side

_TO_REFERENCE, _TO_TEMPLATE = "reference", "template"
_LABELS_BACK = "labels to the template"
_DIRECTIONS = [
    ("from the template to the reference", _TO_REFERENCE),
    ("from the reference to the template", _TO_TEMPLATE),
]
WAYS: dict[type[Layer], list[tuple[str, str]]] = {
    Image: [("density: keep the total", "density"), ("intensity: keep the values", "intensity")],
    Points: _DIRECTIONS,
    Shapes: _DIRECTIONS,
}
_MOST_VERTICES_PER_EDGE = 128
_NOTICEABLE_LOSS = 1e-6
_NOT_COPIED = ("name", "metadata", "properties", "property_choices", "visible", "shape_type")


APPLIES_TO = (*WAYS, Labels)


def ways_of(layer: Layer | None, drawn_on: Side) -> list[tuple[str, str]]:
    """How a layer can be carried, in words and as `application` takes it. Labels go to the other image."""
    if isinstance(layer, Labels):
        is_on_template = drawn_on is Side.TEMPLATE
        return [("onto the reference", "labels") if is_on_template else ("onto the template", _LABELS_BACK)]
    return next((ways for kind, ways in WAYS.items() if isinstance(layer, kind)), [])


@dataclass(frozen=True)
class Applied:
    spec: LayerSpec
    note: str = ""


def could_lie_pixel_on_pixel(layer: Layer, grid: OutputGrid) -> bool:
    """Whether an image has the deformation's shape but lies elsewhere, or has the shape of a finer copy."""
    if not isinstance(layer, Image | Labels) or grid.space[0] < -layer.ndim:
        return False
    snapshot = LayerSnapshot.of(layer)
    if (shape := tuple(snapshot.shape[axis] for axis in grid.space)) != grid.shape:
        matrix = grid.placement.to_indices_of(snapshot.placement, grid.space)
        return copy_matrix(grid.shape, shape) is not None and not spans_same_box(matrix, grid.shape, shape)
    return not snapshot.placement.agrees_with(grid.placement, grid.space)


def seems_pixel_on_pixel(layer: Layer, registration: Registration) -> bool:
    """A layer that was opened without its geometry, or that lies with a template which was read so."""
    grid, template = registration.grid, registration.template
    if not could_lie_pixel_on_pixel(layer, grid):
        return False
    snapshot = LayerSnapshot.of(layer)
    is_plain = snapshot.placement.agrees_with(Placement.plain([1.0] * snapshot.ndim), grid.space)
    shapes = [
        tuple(one.shape[axis] for axis in grid.space)
        for one in (snapshot, *(template.layers if template else ()))
    ]
    if shapes[0] != grid.shape:  # a finer copy, unless the run was cut to a part of its template
        return is_plain and shapes[1:2] in ([], [grid.shape])
    if template is not None and snapshot.placement.agrees_with(template.layers[0].placement, grid.space):
        return template.pixel_on_pixel
    return is_plain and not lie_as_filed(snapshot, grid)


def application(
    registration: Registration, time: int, layer: Layer, way: str, pixel_on_pixel: bool
) -> Callable[[], Iterator[Applied]]:
    """Take what is needed from the layer now, and leave the work to the returned task.

    A layer with the series' time axis is carried frame by frame, any other by the frame ``time``.
    """
    whole, axis = registration, registration.grid.time_axis
    if axis is not None and (axis < -layer.ndim):
        if time not in registration.frames:
            raise InputError(f"Frame {time} was not registered. Move the slider to a frame that was.")
        registration = replace(whole, grid=whole.grid.timeless(), frames={0: whole.frames[time]})
    role = f"applied {layer.unique_id} {way}"
    side = Side.TEMPLATE if way in (_TO_TEMPLATE, _LABELS_BACK) else Side.REFERENCE
    name = f"{layer.name} on the {'template' if side is Side.TEMPLATE else 'reference'}"
    if isinstance(layer, Image | Labels):
        source = LayerSnapshot.of(layer)

        def warp() -> Iterator[Applied]:
            data, placement, gain, note = _warped(registration, source, way, pixel_on_pixel)
            if way in ("labels", _LABELS_BACK):
                data = data if isinstance(data, tuple) else np.array(data)
                spec = LayerSpec(whole, role, name, data, placement, "labels", source.look, side=side)
                yield Applied(spec, note)
            else:
                look = look_of(source, gain)
                yield Applied(
                    LayerSpec(
                        whole,
                        role,
                        f"{name}, as {way}",
                        data,
                        placement,
                        "image",
                        look["style"],
                        look["fitted"],
                    ),
                    note,
                )

        return warp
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
        yield Applied(LayerSpec(whole, role, name, data, placement, layer_type, style, side=side, fresh=True))

    return carry


def offset_for(layer: LayerSnapshot, registration: Registration, time: int) -> tuple[float | None, str]:
    """The offset and the contrast of the run for its own template; any other layer has its own."""
    template, fit, options = registration.template, registration.frames[time].fit, registration.options
    if template is None or fit is None or all(layer.identity != own.identity for own in template.layers):
        return None, "bright"
    return options.offset if options.contrast == "dark" else fit.offset, options.contrast


def _warped(
    registration: Registration, layer: LayerSnapshot, kind: str, pixel_on_pixel: bool
) -> tuple[Any, Placement, float, str]:
    (aligned, grid), outside = _beside(layer, registration, kind, pixel_on_pixel), 0.0
    stack: Any = None
    for time, frame in registration.frames.items():
        offset, contrast = offset_for(layer, registration, time)
        own_time, deformation = (
            time if aligned.source.frames > 1 else 0,
            resized(frame.deformation, grid.shape),
        )
        if not registration.is_series and is_too_large(aligned):
            stack, outside = _pyramid(aligned, deformation, kind, offset, contrast, layer.name)
            break
        if kind == _LABELS_BACK:
            warped, lost = aligned.warped(own_time, deformation.inverse(), "labels")
        else:
            warped, lost = aligned.warped(own_time, deformation, kind, offset, contrast, weigh=True)
        if stack is None:
            stack = np.zeros((grid.frame_count, *warped.shape), warped.dtype)
        stack[time], outside = warped, max(outside, lost)
    is_empty = outside == 1 or not (isinstance(stack, list) or stack.any())
    if not aligned.alignment.is_identity and is_empty:
        raise InputError(
            f"“{layer.name}” has nothing where the deformation lies. Give it the template's scale and place, "
            "or, if it has the deformation's shape, tick “pixel on pixel”."
        )
    is_copy = grid is not registration.grid
    note = (
        "It was taken for a finer copy, and keeps its size. "
        if is_copy
        else "It was taken pixel on pixel. " * pixel_on_pixel
    )
    note += "It was resampled onto the reference's grid. " * (not aligned.alignment.is_identity)
    note += f"{100 * outside:.3g}% of its mass lies outside the reference's view." * (
        outside > _NOTICEABLE_LOSS
    )
    return *grid.embedded(stack, layer), aligned.gain(contrast) if kind == "density" else 1.0, note


def _beside(
    layer: LayerSnapshot, registration: Registration, kind: str, pixel_on_pixel: bool
) -> tuple[AlignedImage, OutputGrid]:
    """The layer beside the registration's grid; or for a finer copy, beside a grid of its own pixel size."""
    grid, template, known = registration.grid, registration.template, None
    source = layer_input(layer, grid)
    if pixel_on_pixel and (matrix := copy_matrix(grid.shape, source.geometry.grid)) is not None:
        aligned = AlignedImage(source, Alignment(grid.in_world, source.geometry, matrix))
    else:
        aligned = aligned_layer(layer, grid, pixel_on_pixel=pixel_on_pixel)
        if template is not None and kind != _LABELS_BACK and not template.pixel_on_pixel:
            own = aligned_layer(template.layers[0], grid)
            known = own.alignment.matrix, own.source.geometry.grid
    finer = FinerGrid.for_copy(aligned, known)
    return (
        (aligned, grid) if finer is None else (finer.beside(aligned), grid.resized(finer.shape, finer.matrix))
    )


def _pyramid(
    aligned: AlignedImage, deformation: Deformation, kind: str, offset: float | None, contrast: str, name: str
) -> tuple[Pyramid, float]:
    """A large image's warp, and the fraction of its mass that is lost."""
    ndim, activity = len(aligned.shape), f"Warping “{name}”"
    if kind == _LABELS_BACK:
        return stored_pyramid(lazy_labels_back(aligned, deformation), ndim, activity, "nearest"), 0.0
    warp = LazyWarp.of(aligned, 0, deformation, kind, offset, contrast)
    return stored_pyramid(warp.array, ndim, activity, "nearest" if kind == "labels" else "mean"), warp.lost()


def _carried(registration: Registration, placement: Placement, points: np.ndarray, way: str) -> np.ndarray:
    """Points in their layer's own coordinates. Those on a slice that was not registered stay."""
    result = points.copy()
    for time, frame in registration.frames.items():
        grid = registration.grid.at_time(time)
        chosen = np.ones(len(points), bool)
        for axis in axes_with(grid.roles, Role.SLICE):
            if axis >= -placement.ndim:
                chosen &= (
                    in_indices(placement.to_indices_of(grid.placement, [axis]), points[:, [axis]])[
                        :, 0
                    ].round()
                    == 0
                )
        matrix, part = (
            grid.placement.to_indices_of(placement, grid.space),
            np.ix_(chosen, np.array(grid.space)),
        )
        result[part] = moved_points(frame.deformation, points[part], way, matrix)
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
