"""What the inspection widget has computed for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...deformation import Deformation
from ...errors import InputError
from ..layers.frame import Frame
from ..layers.reading import read_onto
from ..layers.source import Source
from ..storage import open_study, unplaced_study
from ..views import maps
from ..views.figures import figures
from ..views.lines import compile_shapes
from ..views.outputs import Picture
from ..views.places import Place, find_places
from ..views.study import Study


@dataclass(frozen=True)
class Survey:
    figures: str
    places: list[Place]


def survey(study: Study, time: int) -> Iterator[Survey]:
    compile_shapes()
    outcome = study.outcomes[time]
    places, regions = find_places(outcome.deformation)
    yield Survey(figures(outcome, study.frame, regions), places)


def pictures(study: Study, time: int, roles: set[str], fraction: float) -> Iterator[Picture]:
    if "jacobian" in roles:
        yield maps.jacobian_picture(study, time)
    if "strain" in roles:
        yield maps.strain_picture(study, time)
    yield from maps.comparison_pictures(study, time, roles & maps.COMPARISONS, fraction)


def opened(path: Path) -> Iterator[Picture]:
    yield maps.jacobian_picture(open_study(path), 0)


def component_axis(shape: tuple[int, ...]) -> int | None:
    """Where an array of this shape would keep a displacement's components: first or last."""
    ndim = len(shape) - 1
    return next((axis for axis in (0, -1) if ndim in (2, 3) and shape[axis] == ndim), None)


def read_field(source: Source, *, physical: bool) -> Iterator[Picture]:
    """``physical``: the components are in the layer's units and run x, y, z, as in ITK."""
    axis, ndim = component_axis(tuple(source.data.shape)), len(source.data.shape) - 1
    if axis is None:
        raise InputError(f"“{source.name}” is no displacement field: it needs one component for each axis.")
    u = np.moveaxis(np.asarray(source.data), axis, 0)
    space_last = axis == 0 or source.rgb
    frame = Frame.plain(u.shape[1:], source.placement.last(ndim))
    spacing = frame.spacing if space_last else tuple(np.abs(source.placement.scale[:ndim]))
    if physical:
        u = u[::-1] / np.reshape(spacing, (ndim, *(1,) * ndim))
    study = unplaced_study(source.name, Deformation.from_displacement(u, spacing))
    yield maps.jacobian_picture(replace(study, frame=frame) if space_last else study, 0)


def with_images(study: Study, reference: Source | None, template: Source | None) -> Iterator[Study]:
    """A study from a file or a field, laid on the reference and given both images to compare."""
    frame, images = study.frame, None
    if reference is not None and not study.placed:
        frame = Frame.plain(frame.shape, reference.placement.last(len(frame.shape)))
    if reference is not None and template is not None:
        fixed, moving = (
            read_onto(source, frame, "density", name).array.reshape(-1, *frame.shape).sum(axis=0)
            for name, source in (("reference", reference), ("template", template))
        )
        images = fixed, moving
    outcomes = {0: replace(study.outcomes[0], images=images)}
    yield Study(study.name, frame, outcomes, study.group, study.flag, placed=study.placed)
