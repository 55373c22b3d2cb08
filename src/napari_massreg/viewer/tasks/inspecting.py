"""What the inspection widget has computed for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...deformation import Deformation
from ...errors import InputError
from ..layers.output_grid import OutputGrid
from ..layers.reading import read_onto
from ..layers.snapshot import LayerSnapshot
from ..storage import open_registration, unplaced_registration
from ..views import maps
from ..views.figures import figures
from ..views.lines import compile_shapes
from ..views.outputs import LayerSpec
from ..views.places import Place, find_places
from ..views.registered import Registration


@dataclass(frozen=True)
class Survey:
    figures: str
    places: list[Place]


def survey(registration: Registration, time: int) -> Iterator[Survey]:
    compile_shapes()
    outcome = registration.frames[time]
    places, regions = find_places(outcome.deformation)
    yield Survey(figures(outcome, registration.grid, regions), places)


def specs(registration: Registration, time: int, roles: set[str], fraction: float) -> Iterator[LayerSpec]:
    if "jacobian" in roles:
        yield maps.jacobian_spec(registration, time)
    if "strain" in roles:
        yield maps.strain_spec(registration, time)
    yield from maps.comparison_specs(registration, time, roles & maps.COMPARISONS, fraction)


def opened(path: Path) -> Iterator[LayerSpec]:
    yield maps.jacobian_spec(open_registration(path), 0)


def component_axis(shape: tuple[int, ...]) -> int | None:
    """Where an array of this shape would keep a displacement's components: first or last."""
    ndim = len(shape) - 1
    return next((axis for axis in (0, -1) if ndim in (2, 3) and shape[axis] == ndim), None)


def read_field(source: LayerSnapshot, *, physical: bool) -> Iterator[LayerSpec]:
    """``physical``: the components are in the layer's units and run x, y, z, as in ITK."""
    axis, ndim = component_axis(tuple(source.data.shape)), len(source.data.shape) - 1
    if axis is None:
        raise InputError(f"“{source.name}” is no displacement field: it needs one component for each axis.")
    u = np.moveaxis(np.asarray(source.data), axis, 0)
    space_last = axis == 0 or source.rgb
    grid = OutputGrid.plain(u.shape[1:], source.placement.last(ndim))
    spacing = grid.spacing if space_last else tuple(np.abs(source.placement.scale[:ndim]))
    if physical:
        u = u[::-1] / np.reshape(spacing, (ndim, *(1,) * ndim))
    registration = unplaced_registration(source.name, Deformation.from_displacement(u, spacing))
    yield maps.jacobian_spec(replace(registration, grid=grid) if space_last else registration, 0)


def with_images(
    registration: Registration, reference: LayerSnapshot | None, template: LayerSnapshot | None
) -> Iterator[Registration]:
    """A deformation from a file or a field, laid on the reference, with both images to compare."""
    grid, images = registration.grid, None
    if reference is not None and not registration.placed:
        grid = OutputGrid.plain(grid.shape, reference.placement.last(len(grid.shape)))
    if reference is not None and template is not None:
        fixed, moving = (
            read_onto(source, grid, "density", name).array.reshape(-1, *grid.shape).sum(axis=0)
            for name, source in (("reference", reference), ("template", template))
        )
        images = fixed, moving
    frames = {0: replace(registration.frames[0], images=images)}
    yield Registration(
        registration.name, grid, frames, registration.group, registration.flag, placed=registration.placed
    )
