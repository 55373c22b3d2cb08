"""The image layers of a registration."""

from typing import Any

import numpy as np

from ...deformation import Deformation, elastic_displacement, scaled
from ...options import Options
from ...prepare.noise import no_mass
from ..layers.output_grid import OutputGrid
from ..layers.snapshot import LayerSnapshot
from .colours import difference_colormap, jacobian_colormap
from .outputs import LayerSpec
from .registered import Registration

COMPARISONS = {"overlay", "checkerboard", "morph"}

_SQUARES_ACROSS = 8
_SMALLEST_JACOBIAN_RANGE = 0.05  # in octaves; rounding noise should not fill the colour scale


def warp_density(deformation: Deformation, array: np.ndarray, offset: float | None = None) -> np.ndarray:
    """As `Result.warped`: mass is counted from ``offset``, or from each channel's own level of no mass."""
    channels = array.reshape(-1, *deformation.shape)
    floors = [no_mass(channel) if offset is None else offset for channel in channels]
    floor = np.reshape(floors, array.shape[: -len(deformation.shape)] + (1,) * len(deformation.shape))
    return deformation.warp(array - floor) + floor


def look_of(source: LayerSnapshot, gain: float = 1.0) -> dict[str, Any]:
    return source.look | {"contrast_limits": [gain * limit for limit in source.look["contrast_limits"]]}


def warped_spec(
    registration: Registration, array: np.ndarray, template: LayerSnapshot, gain: float
) -> LayerSpec:
    data, placement = registration.grid.embedded(array, template)
    name, style = f"warped {template.name}", {"rgb": template.rgb}
    return LayerSpec(
        registration, "warped", name, data, placement, style=style, fitted=look_of(template, gain)
    )


def sum_spec(
    registration: Registration, array: np.ndarray, template: LayerSnapshot, gain: float
) -> LayerSpec:
    grid, axis = registration.grid, registration.grid.time_axis or 0
    data, placement = grid.embedded(np.broadcast_to(array, (grid.sizes[axis], *array.shape)), template)
    if axis == -placement.ndim:  # napari itself repeats a layer along a leading axis
        data, placement = data[0].copy(), placement.last(placement.ndim - 1)
    fitted = look_of(template, gain * len(registration.frames))
    style = {"rgb": template.rgb, "visible": False}
    return LayerSpec(registration, "sum", "motion-corrected sum", data, placement, style=style, fitted=fitted)


def difference_spec(registration: Registration, difference: np.ndarray, reference: np.ndarray) -> LayerSpec:
    """Full colour is half the reference's range, so that a good match looks clear."""
    limit = float(np.ptp(reference)) / 2 or float(np.abs(reference).max())
    return _map(
        registration,
        registration.grid,
        "difference",
        "difference",
        difference,
        difference_colormap(),
        (-limit, limit),
    )


def _jacobian_range(deformation: Deformation) -> float:
    """In octaves to either side of 1. A few extreme cells do not wash out the rest."""
    sound = deformation.jacobian[~deformation.folded]
    octaves = float(np.percentile(np.abs(np.log2(sound)), 99.5)) if sound.size else 1.0
    return max(octaves, _SMALLEST_JACOBIAN_RANGE)


def jacobian_spec(registration: Registration, time: int) -> LayerSpec:
    deformation = registration.frames[time].deformation
    octaves = np.log2(np.where(deformation.folded, np.nan, deformation.jacobian))
    limit, name = _jacobian_range(deformation), "log₂ Jacobian (reference frame)"
    return _map(
        registration,
        registration.grid.at_time(time),
        "jacobian",
        name,
        octaves,
        jacobian_colormap(),
        (-limit, limit),
    )


def strain_spec(registration: Registration, time: int) -> LayerSpec:
    """μ·ε:ε + λ/2·(tr ε)² per unit of volume, which sums to the elastic energy."""
    outcome, spacing = registration.frames[time], registration.grid.spacing
    options = Options() if outcome.fit is None else outcome.fit.options
    u, axes = elastic_displacement(outcome.deformation), range(len(spacing))

    def slope(component: int, axis: int) -> np.ndarray:
        if u.shape[1 + axis] < 2:
            return np.zeros(u.shape[1:])
        return np.gradient(u[component], axis=axis) * spacing[component] / spacing[axis]

    energy = options.lam / 2 * np.square(sum(slope(axis, axis) for axis in axes))
    energy += options.mu * sum((slope(i, j) + slope(j, i)) ** 2 / 4 for i in axes for j in axes)
    limits = (0.0, float(np.percentile(energy, 99.5)) or float(energy.max()) or 1.0)
    return _map(
        registration,
        registration.grid.at_time(time),
        "strain",
        "strain energy (reference frame)",
        energy,
        "inferno",
        limits,
    )


def comparison_specs(
    registration: Registration, time: int, roles: set[str], fraction: float
) -> list[LayerSpec]:
    """The template moved ``fraction`` of the way, alone ("morph") or against the reference."""
    outcome, grid = registration.frames[time], registration.grid.at_time(time)
    if outcome.images is None or not roles:
        return []
    reference, template = outcome.images
    floor = min(no_mass(reference), no_mass(template))
    morphed = warp_density(scaled(outcome.deformation, fraction), template, floor) if fraction else template
    # Both on the reference's scale, at equal totals, which is how the solver compares them.
    peak = float(np.percentile(reference, 99.9)) - floor or float(reference.max()) - floor or 1.0
    gain = float((reference - floor).sum() / (template - floor).sum()) if (template > floor).any() else 1.0
    fixed, moving = (reference - floor) / peak, (morphed - floor) * gain / peak
    specs = []
    if "morph" in roles:
        limits = (floor, floor + peak / (gain or 1.0))
        specs.append(_map(registration, grid, "morph", "morph", morphed, "gray", limits))
    if "checkerboard" in roles:
        side = max(1, max(grid.shape) // _SQUARES_ACROSS)
        odd = sum(index // side for index in np.indices(grid.shape, sparse=True)) % 2
        specs.append(
            _map(
                registration,
                grid,
                "checkerboard",
                "checkerboard",
                np.where(odd, moving, fixed),
                "gray",
                (0, 1),
            )
        )
    if "overlay" in roles:
        (green, placement), (magenta, _) = grid.embedded(fixed), grid.embedded(moving)
        colours = (255 * np.stack([magenta, green, magenta], axis=-1).clip(0, 1)).round().astype(np.uint8)
        name = "overlay (reference green, template magenta)"
        specs.append(LayerSpec(registration, "overlay", name, colours, placement, style={"rgb": True}))
    return specs


def _map(
    registration: Registration,
    grid: OutputGrid,
    role: str,
    name: str,
    array: np.ndarray,
    colormap: Any,
    limits: tuple[float, float],
) -> LayerSpec:
    data, placement = grid.embedded(array)
    style = {"rgb": False, "colormap": colormap}
    return LayerSpec(
        registration, role, name, data, placement, style=style, fitted={"contrast_limits": limits}
    )
