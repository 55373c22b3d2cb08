"""The image layers of a registration."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...assess.mass_change import mass_change
from ...core.lazy import computed
from ...deformation import Deformation, elastic_displacement, scaled
from ...workflows import measure
from ...workflows.colours import (
    DIFFERENCE,
    JACOBIAN,
    LEAST_RANGE,
    STRAIN_ENDS,
    MapScale,
    difference_limit,
    reach,
    uncertainty_scale,
)
from ...workflows.error_bars import uncertain_length
from ..layers.output_grid import OutputGrid
from ..layers.snapshot import LayerSnapshot
from .colours import colormap_of
from .lazy import lazy_stack
from .outputs import LayerSpec
from .pyramids import map_pyramid
from .registered import FrameResult, Registration
from .sides import Side
from .uncertainty import errors_in

COMPARISONS = ("overlay", "checkerboard", "morph", "flicker")

_SQUARES_ACROSS = 8
# Volumes in one place tear each other into patches if depth is tested.
OVER = "translucent_no_depth"


def look_of(layer: LayerSnapshot, gain: float = 1.0) -> dict[str, dict[str, Any]]:
    """The ``style`` and ``fitted`` of a layer that looks like another."""
    look = dict(layer.look)
    limits = [gain * limit for limit in look.pop("contrast_limits")]
    if look["blending"] == "translucent":
        look["blending"] = OVER
    return {"style": look | {"rgb": layer.rgb}, "fitted": {"contrast_limits": limits}}


def warped_spec(
    registration: Registration, array: Any, template: LayerSnapshot, gain: float, index: int = 0
) -> LayerSpec:
    """``index`` counts the other channels of the template's file from 1."""
    data, placement = registration.grid.embedded(array, template)
    role, look = f"warped {index}" if index else "warped", look_of(template, gain)
    return LayerSpec(
        registration, role, f"warped {template.name}", data, placement, "image", look["style"], look["fitted"]
    )


def aligned_template_spec(
    registration: Registration, array: Any, template: LayerSnapshot, gain: float
) -> LayerSpec:
    """Stands in for a template that does not lie in napari where the registration took it to be."""
    spec = warped_spec(registration, array, template, gain)
    return replace(spec, role="template", name=f"{template.name} (aligned)", side=Side.TEMPLATE)


def difference_spec(
    registration: Registration, difference: Any, reference: np.ndarray, sample: np.ndarray | None = None
) -> LayerSpec:
    """A stack of differences needs a frame as a ``sample``, whose noise sets the colour scale."""
    limit = difference_limit(reference, difference if sample is None else sample)
    spec = coloured(registration, registration.grid, "difference", difference, DIFFERENCE, (-limit, limit))
    return replace(spec, role="difference")


def coloured(
    registration: Registration,
    grid: OutputGrid,
    name: str,
    array: Any,
    scale: MapScale,
    limits: tuple[float, float],
) -> LayerSpec:
    data, placement = grid.embedded(array)
    style = {
        "rgb": False,
        "colormap": colormap_of(scale),
        "blending": OVER,
        "rendering": "translucent",
        "interpolation3d": "nearest",
    }
    return LayerSpec(
        registration, "map", name, data, placement, "image", style, {"contrast_limits": limits}, scale=scale
    )


# Each gives a layer's name, its values, its scale and its limits.
MapContent = tuple[str, np.ndarray, MapScale, tuple[float, float]]


def _about_zero(name: str, values: np.ndarray, scale: MapScale) -> MapContent:
    limit = reach(values, LEAST_RANGE)
    return name, values, scale, (-limit, limit)


def _from_zero(name: str, values: np.ndarray, title: str, least: float) -> MapContent:
    return name, values, MapScale(title, diverging=False), (0.0, reach(values, least))


def _jacobian(registration: Registration, time: int) -> MapContent:
    deformation = registration.frames[time].deformation
    return _about_zero(
        "log₂ Jacobian", np.log2(np.where(deformation.folded, np.nan, deformation.jacobian)), JACOBIAN
    )


def _displacement(registration: Registration, time: int) -> MapContent:
    deformation = registration.frames[time].deformation
    title = f"Length of the displacement, in {registration.grid.unit_symbol}"
    return _from_zero(
        "displacement length",
        measure.displacement_length(deformation),
        title,
        LEAST_RANGE * min(deformation.spacing),
    )


def _principal_strain(which: str, index: int) -> Callable[[Registration, int], MapContent]:
    def content(registration: Registration, time: int) -> MapContent:
        values = measure.principal_strains(registration.frames[time].deformation)[index]
        scale = MapScale(f"{which.capitalize()} strain, from reference to template", STRAIN_ENDS)
        return _about_zero(f"{which} principal strain", values, scale)

    return content


def _shear(registration: Registration, time: int) -> MapContent:
    values = measure.shear(registration.frames[time].deformation)
    return _from_zero("shear", values, "Greatest shear strain", LEAST_RANGE)


def _mass_change(registration: Registration, time: int) -> MapContent:
    frame = registration.frames[time]
    values = (
        frame.load_mass_change()
        if frame.load_mass_change
        else mass_change(frame.comparison(registration.options))
    )
    limit = min(reach(values - 1, 2 * LEAST_RANGE), 1.0)
    scale = MapScale("Mass change: reference over warped template", ("more in template", "more in reference"))
    return "mass change", values, scale, (1 - limit, 1 + limit)


def _strain_energy(registration: Registration, time: int) -> MapContent:
    """μ·ε:ε + λ/2·(tr ε)² per unit of volume, which sums to the elastic energy."""
    deformation, options = registration.frames[time].deformation, registration.options
    u, spacing, axes = elastic_displacement(deformation), deformation.spacing, range(len(deformation.shape))

    def slope(component: int, axis: int) -> np.ndarray:
        if u.shape[1 + axis] < 2:
            return np.zeros(u.shape[1:])
        return np.gradient(u[component], axis=axis) * spacing[component] / spacing[axis]

    energy = options.lam / 2 * np.square(sum(slope(axis, axis) for axis in axes))
    energy += options.mu * sum((slope(i, j) + slope(j, i)) ** 2 / 4 for i in axes for j in axes)
    return _from_zero("strain energy", energy, "Elastic energy per volume", options.mu * LEAST_RANGE**2)


def _uncertainty(registration: Registration, time: int) -> MapContent:
    frame = registration.frames[time]
    values = uncertain_length(errors_in(frame, registration.options), frame.deformation.spacing)
    limit = reach(values, LEAST_RANGE * min(frame.deformation.spacing))
    return "uncertainty", values, uncertainty_scale(registration.grid.unit_symbol), (0.0, limit)


MAPS: dict[str, tuple[str, Callable[[Registration, int], MapContent]]] = {
    "jacobian": ("volume ratio (Jacobian) and folds", _jacobian),
    "displacement": ("length of the displacement", _displacement),
    "uncertainty": ("uncertainty (takes a moment)", _uncertainty),
    "largest strain": ("largest principal strain", _principal_strain("largest", 0)),
    "smallest strain": ("smallest principal strain", _principal_strain("smallest", -1)),
    "shear": ("shear", _shear),
    "mass change": ("mass change", _mass_change),
    "strain energy": ("strain energy", _strain_energy),
}


_OF_THE_MAP_ALONE = (
    "jacobian",
    "displacement",
    "largest strain",
    "smallest strain",
    "shear",
    "strain energy",
)


def map_spec(registration: Registration, time: int, kind: str) -> LayerSpec:
    """The map of a large registration is multiscale, and its colours fit its coarsest level."""
    content, frame, grid = MAPS[kind][1], registration.frames[time], registration.grid.at_time(time)
    if registration.is_large and kind in _OF_THE_MAP_ALONE:
        coarsest: list[MapContent] = []

        def values(part: Deformation) -> np.ndarray:
            found = content(replace(registration, frames={time: FrameResult.held(part)}), time)
            coarsest[:] = coarsest or [found]  # which is the first to be computed
            return found[1]

        levels = map_pyramid(frame.deformation, values)
        name, _, scale, limits = coarsest[0]
        return coloured(registration, grid, name, levels, scale, limits)
    if frame.large is None or kind in _OF_THE_MAP_ALONE:
        return coloured(registration, grid, *content(registration, time))
    if kind == "mass change" and (stored := frame.large.stored("mass_change")):
        small = replace(frame, load_mass_change=lambda: computed(stored[-1]))
        name, _, scale, limits = content(replace(registration, frames={time: small}), time)
        return coloured(registration, grid, name, stored, scale, limits)
    overview = registration.overview(time)
    return coloured(registration, overview.grid.at_time(time), *content(overview, time))


def opening_spec(registration: Registration) -> LayerSpec:
    """The one layer of a saved registration. That of a series has all frames, so that there is a slider."""
    grid = registration.grid
    if not registration.is_series:
        return map_spec(registration, 0, "jacobian")

    @lru_cache(maxsize=2)
    def octaves(time: int) -> np.ndarray:
        return _jacobian(registration, time)[1] if time in registration.frames else np.zeros(grid.shape)

    limit = max(reach(octaves(time), LEAST_RANGE) for time in (0, (grid.frame_count - 1) // 2))
    stack = lazy_stack((grid.frame_count, *grid.shape), octaves)
    return replace(
        coloured(registration, grid, "log₂ Jacobian of all frames", stack, JACOBIAN, (-limit, limit)),
        role="maps",
    )


def comparison_specs(registration: Registration, time: int, kind: str, fraction: float) -> list[LayerSpec]:
    """The template's mass moved ``fraction`` of the way, alone ("morph") or against the reference's.

    Between its two ends, a large registration shows its overview.
    """
    frame, grid = registration.frames[time], registration.grid.at_time(time)
    comparison = frame.comparison(registration.options)
    fixed: Any = comparison.pair.reference
    moving: Any = comparison.carried if fraction == 1 else comparison.pair.template
    if 0 < fraction < 1:
        moving = scaled(comparison.deformation, fraction).warp(moving)
    peak = float(np.percentile(fixed, 99.9)) or float(fixed.max()) or 1.0
    # As the solver compares them: at equal totals, where both see.
    gain = (
        float(fixed.sum(where=comparison.covered) / (comparison.carried.sum(where=comparison.covered) or 1))
        or 1.0
    )

    if frame.large is not None and fraction in (0, 1):
        moving = frame.large.masses("warped" if fraction else "template", comparison.pair.scale)
        fixed = fixed if kind == "morph" else frame.large.masses("reference", comparison.pair.scale)
    elif frame.large is not None:
        grid = grid.resized(fixed.shape)

    def spec(
        role: str, name: str, array: Any, top: float, colour: str = "gray", blending: str = OVER
    ) -> LayerSpec:
        data, placement = grid.embedded(array)
        fitted = {"contrast_limits": (0, top), "colormap": colour, "blending": blending, "opacity": 1.0}
        return LayerSpec(registration, role, name, data, placement, "image", {"rgb": False}, fitted)

    if kind == "checkerboard":
        levels = zip(fixed, moving, strict=True) if isinstance(fixed, list) else [(fixed, moving)]
        squares = [_checkerboard(first, gain * second, grid.shape) for first, second in levels]
        return [spec("moving", "checkerboard", squares, peak)]
    if kind == "morph":
        return [spec("moving", "morph", moving, peak / gain)]
    if kind == "flicker":
        return [
            spec("fixed", "flicker: reference", fixed, peak),
            spec("moving", "flicker: template", moving, peak / gain),
        ]
    return [
        spec("fixed", "overlay: reference", fixed, peak, "green"),
        spec("moving", "overlay: template", moving, peak / gain, "magenta", "additive"),
    ]


def _checkerboard(fixed: Any, moving: Any, shape: tuple[int, ...]) -> Any:
    """Squares of the two images in turn. They may be lazy, and coarser than the grid of ``shape``."""
    side, odd = max(1, max(shape) // _SQUARES_ACROSS), np.zeros_like(fixed, bool)
    for index, size in zip(np.indices(fixed.shape, sparse=True), shape, strict=True):
        odd = odd ^ (index * size // index.size // side % 2 == 1)
    return np.where(odd, moving, fixed)
