"""The layers that sum a series up in one image. They are hidden at first."""

from collections.abc import Iterator
from dataclasses import replace
from uuid import UUID

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels

from ...workflows.colours import ARROWS, display_range
from ..layers.snapshot import LayerSnapshot
from . import outputs
from .maps import OVER, look_of
from .outputs import LayerSpec
from .registered import Registration
from .sides import Layout, Side, sides_in

ROLES = ("mean before", "mean after", "valid")


def sum_spec(
    registration: Registration, total: np.ndarray, template: LayerSnapshot, gain: float
) -> LayerSpec:
    look = look_of(template, gain * len(registration.frames))
    spec = _at_all_times(registration, "sum", "motion-corrected sum", total, template)
    return replace(spec, style=look["style"] | spec.style, fitted=look["fitted"])


def mean_specs(
    registration: Registration,
    before: np.ndarray,
    after: np.ndarray,
    valid: np.ndarray,
    template: LayerSnapshot,
) -> Iterator[LayerSpec]:
    """A movie's mean without and with the correction, in one brightness, and what not all frames saw."""
    style, limits = (
        look_of(template)["style"] | {"blending": OVER},
        display_range(after[..., valid] if valid.any() else after),
    )
    for role, name, mean, side in (
        ("mean before", "mean before", before, Side.TEMPLATE),
        ("mean after", "mean after", after, Side.REFERENCE),
    ):
        spec = _at_all_times(registration, role, name, mean, template)
        yield replace(spec, style=style | spec.style, fitted={"contrast_limits": limits}, side=side)
    spec = _at_all_times(registration, "valid", "not seen by every frame", (~valid).astype(np.uint8), None)
    style = spec.style | {"colormap": {1: ARROWS, None: "transparent"}, "opacity": 0.3, "blending": OVER}
    # napari compiles for its first Labels layer, which would freeze the window.
    Labels(np.ones((2, 2), np.uint8), colormap=style["colormap"])
    yield replace(spec, layer_type="labels", style=style)


def show_means(viewer: ViewerModel, group: UUID, on: bool) -> None:
    """Show the two means side by side in place of the frames, or the frames again."""
    sides, layers = sides_in(viewer), outputs.layers_of(viewer, group)
    for role, layer in layers.items():
        if role in ROLES or role.split()[0] in ("warped", "grid", "difference"):
            sides.switch(layer, on == (role in ROLES))
    if on and "mean after" in layers:
        outputs.bring_forward(viewer, layers["mean after"], group)
    sides.show(Layout.ALL, sides.fit)


def _at_all_times(
    registration: Registration, role: str, name: str, array: np.ndarray, like: LayerSnapshot | None
) -> LayerSpec:
    grid, axis = registration.grid, registration.grid.time_axis or 0
    data, placement = grid.embedded(np.broadcast_to(array, (grid.sizes[axis], *array.shape)), like)
    if axis == -placement.ndim:  # napari itself repeats a layer along a leading axis
        data, placement = data[0].copy(), placement.last(placement.ndim - 1)
    return LayerSpec(registration, role, name, data, placement, style={"visible": False})
