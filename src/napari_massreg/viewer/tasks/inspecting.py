"""What the inspection widget has computed for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...deformation import Deformation, folds_in
from ...errors import InputError
from ...workflows.lazy_images import lazy_resampled
from ...workflows.tiles import tiles
from ..layers.inputs import aligned_layer, geometry_in_file
from ..layers.output_grid import OutputGrid
from ..layers.placement import Placement
from ..layers.snapshot import LayerSnapshot
from ..storage import open_registration
from ..views import maps
from ..views.figures import figures
from ..views.large_frames import LargeImages
from ..views.lines import compile_shapes
from ..views.outputs import LayerSpec
from ..views.places import Place, find_places, find_places_by_tiles
from ..views.registered import FrameResult, Registration, SolverInput, TemplateLayers


@dataclass(frozen=True)
class Findings:
    figures: str
    places: list[Place]


def findings(registration: Registration, time: int) -> Iterator[Findings]:
    compile_shapes()
    deformation = registration.frames[time].deformation
    if registration.is_large:
        places, regions = find_places_by_tiles(deformation)
        boxes = tiles(deformation.shape, "Counting folds") if regions else ()
        folded = sum(len(folds_in(deformation, box)) for box in boxes)
    else:
        (places, regions), folded = find_places(deformation), int(deformation.folded.sum())
    yield Findings(figures(registration, time, regions, folded), places)


def view_specs(
    registration: Registration, time: int, view: str, fraction: float
) -> Iterator[list[LayerSpec]]:
    if view in maps.MAPS:
        yield [maps.map_spec(registration, time, view)]
    else:
        yield maps.comparison_specs(registration, time, view, fraction)


def opened(path: Path) -> Iterator[LayerSpec]:
    yield maps.opening_spec(open_registration(path))


def component_axis(shape: tuple[int, ...]) -> int | None:
    """Where an array of this shape would keep a displacement's components: first or last."""
    ndim = len(shape) - 1
    return next((axis for axis in (0, -1) if ndim in (2, 3) and shape[axis] == ndim), None)


def read_field(layer: LayerSnapshot, *, physical: bool) -> Iterator[LayerSpec]:
    """``physical``: the components are in the layer's units and run x, y, z, as in ITK."""
    axis, ndim = component_axis(tuple(layer.data.shape)), len(layer.data.shape) - 1
    if axis is None:
        raise InputError(f"“{layer.name}” is no displacement field: it needs one component for each axis.")
    u = np.moveaxis(np.asarray(layer.data), axis, 0)
    space_last = axis == 0 or layer.rgb
    placement = (
        layer.placement.last(ndim)
        if space_last
        else Placement.plain(np.abs(layer.placement.scale[:ndim]).tolist())
    )
    grid = OutputGrid.plain(u.shape[1:], placement)
    spacing = grid.in_world.spacing
    if physical:
        u = u[::-1] / np.reshape(spacing, (ndim, *(1,) * ndim))
    deformation = Deformation.from_displacement(u, spacing)
    yield maps.map_spec(
        Registration(layer.name, grid, {0: FrameResult.held(deformation)}, placed=False), 0, "jacobian"
    )


def laid_on(grid: OutputGrid, reference: LayerSnapshot) -> OutputGrid:
    """The grid of a deformation that does not say where it lies, pixel for pixel on a layer."""
    placement = reference.placement.last(len(grid.shape))
    return replace(OutputGrid.plain(grid.shape, placement), in_file=geometry_in_file(reference, grid.space))


def with_images(
    registration: Registration,
    reference: LayerSnapshot | None,
    reference_on_pixels: bool,
    template: TemplateLayers | None,
) -> Iterator[Registration]:
    """A deformation from a file or a field, with the images that the user has chosen for it."""
    grid, frames = (
        registration.grid,
        {time: replace(frame, load_input=None, large=None) for time, frame in registration.frames.items()},
    )
    if reference is not None and template is not None:
        fixed = aligned_layer(reference, grid, pixel_on_pixel=reference_on_pixels)
        moving = aligned_layer(template.layers[0], grid, pixel_on_pixel=template.pixel_on_pixel)
        if registration.is_large:
            images = (
                lazy_resampled(fixed, 0, registration.options),
                lazy_resampled(moving, 0, registration.options),
            )
            large = LargeImages(images, frames[0].deformation)
            frames = {0: replace(frames[0], load_input=lambda: (images, {}), large=large)}
            yield registration.renewed(frames=frames, template=template)
            return
        image, mask = fixed.resampled(
            registration.reference_time if fixed.source.frames > 1 else 0, registration.options
        )

        def load(time: int) -> SolverInput:
            other, other_mask = moving.resampled(
                time if moving.source.frames > 1 else 0, registration.options
            )
            return (image, other), {"mask": mask, "template_mask": other_mask}

        frames = {time: replace(frame, load_input=partial(load, time)) for time, frame in frames.items()}
    yield registration.renewed(frames=frames, template=template)
