"""Which of the output layers are seen, for the deformation and the view that are being inspected."""

from uuid import UUID

from napari.components import ViewerModel

from . import outputs
from .maps import MAPS
from .sides import sides_in

_ROLES = {
    "difference": {"difference"},
    "overlay": {"fixed", "moving"},
    "flicker": {"fixed", "moving"},
    "none": set[str](),
}
_VIEW_ROLES = ("difference", "map", "maps", "fixed", "moving")


def roles_of(view: str) -> set[str]:
    """The layers that make up a view."""
    return _ROLES.get(view, {"map" if view in MAPS else "moving"})


def turn_to(viewer: ViewerModel, group: UUID) -> None:
    """Bring one deformation's layers to the front, and take the lines and views of the others away."""
    sides = sides_in(viewer)
    for layer, tag in outputs.tagged(viewer):
        is_own = tag.registration.group == group
        if tag.role in ("grid", "arrows", "marker", *_VIEW_ROLES) and not is_own:
            sides.switch(layer, False)
        elif is_own and tag.role.startswith("warped") and sides.is_on(layer):
            outputs.bring_forward(viewer, layer, group)


def uncover(viewer: ViewerModel, group: UUID, view: str) -> None:
    """One view at a time, so that none hides another and one colour has one meaning."""
    layers = outputs.layers_of(viewer, group)
    for role in (role for role in _VIEW_ROLES if role in layers):
        if role in roles_of(view):
            outputs.bring_forward(viewer, layers[role], group)
        else:
            sides_in(viewer).switch(layers[role], False)
    if "fixed" in layers and "moving" in layers:
        order = [viewer.layers.index(layers[role]) for role in ("fixed", "moving")]
        if order[0] > order[1]:
            viewer.layers.move(*order)
