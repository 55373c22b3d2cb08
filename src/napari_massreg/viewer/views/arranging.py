"""Give each layer of a run its place on screen, once the run has a result to show."""

from collections.abc import Hashable, Mapping

from napari.components import ViewerModel
from napari.layers import Image, Layer

from . import outputs, visibility
from .registered import Registration
from .sides import Layout, Part, Side, sides_in


def arrange(
    viewer: ViewerModel,
    registration: Registration,
    inputs: Mapping[Layer, Side],
    exceptions: Mapping[Hashable, Side],
    *,
    is_live: bool,
) -> None:
    """Put the ``inputs`` on their sides, or on those of ``exceptions``, by their ids; and the results on top.

    The first result for these images is shown in all its boxes. Later ones keep the user's layout and camera.
    """
    sides = sides_in(viewer)
    wanted = {
        one: exceptions.get(one.unique_id, side) for one, side in inputs.items() if one in viewer.layers
    }
    is_new = any(isinstance(one, Image) and sides.side_of(one) != side for one, side in wanted.items())
    for layer in list(viewer.layers):
        if layer in wanted:
            sides.assign(layer, wanted[layer], Part.INPUT)
        elif (
            is_new
            and isinstance(layer, Image)
            and sides.side_of(layer) is not None
            and not outputs.tag_of(layer)
        ):
            sides.forget(layer)  # an earlier run's input would lie over this one's
    visibility.turn_to(viewer, registration.group)
    for role, layer in outputs.layers_of(viewer, registration.group).items():
        if role.split()[0] in ("warped", "difference", "map") and sides.is_on(layer):
            outputs.bring_forward(viewer, layer, registration.group)
    if sides.layout is Layout.INPUTS and is_live:
        sides.show(Layout.BOTH, lambda: None)  # landmarks are being dragged, so the camera stays
    elif is_new or sides.layout is Layout.INPUTS:
        sides.show(Layout.ALL, sides.fit)
