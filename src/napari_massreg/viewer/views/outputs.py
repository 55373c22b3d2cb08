"""Put specs into the viewer, updating the layers of an earlier run rather than adding more."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import UUID

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes, Vectors

from ..layers.placement import Placement
from .registered import Registration

_KEY = "massreg"
_EARLIER = "earlier run"


@dataclass(frozen=True, eq=False)
class LayerSpec:
    registration: Registration
    role: str  # a group has at most one layer in each role
    name: str
    data: Any
    placement: Placement
    layer_type: str = "image"
    style: dict[str, Any] = field(default_factory=dict)  # for a new layer; the user's later changes stay
    fitted: dict[str, Any] = field(default_factory=dict)  # what depends on the data, and changes with it
    fresh: bool = False  # replace an earlier layer, since its style belongs to its data


@dataclass(frozen=True)
class Tag:
    """Marks a layer as part of a registration."""

    registration: Registration
    role: str
    name: str = ""  # without the flag; empty once the user has chosen one
    shown: str = ""  # the whole name, as it was last set
    flag: str = ""
    owner: Hashable = None  # the layer's id. A duplicate has the tag too, but is the user's own


def tag_in(metadata: dict[str, Any]) -> Tag | None:
    tag = metadata.get(_KEY)
    return tag if isinstance(tag, Tag) else None


def tag_of(layer: Layer) -> Tag | None:
    """The tag of a layer that the plugin made and may update."""
    tag = tag_in(layer.metadata)
    if tag is not None and tag.owner is None:  # napari made it for the reader
        tag = layer.metadata[_KEY] = replace(tag, owner=layer.unique_id)
    return tag if tag is not None and tag.owner == layer.unique_id else None


def tagged(viewer: ViewerModel) -> list[tuple[Layer, Tag]]:
    return [(layer, tag) for layer in viewer.layers if (tag := tag_of(layer))]


def layers_of(viewer: ViewerModel, group: UUID) -> dict[str, Layer]:
    return {tag.role: layer for layer, tag in tagged(viewer) if tag.registration.group == group}


def registrations(viewer: ViewerModel) -> dict[UUID, Registration]:
    """The latest registration of each group that has a layer, oldest first."""
    found = sorted(
        (tag.registration for _, tag in tagged(viewer)), key=lambda registration: registration.serial
    )
    return {registration.group: registration for registration in found}


def layer_data(spec: LayerSpec) -> tuple[Any, dict[str, Any], str]:
    name = flagged(spec.name, spec.registration.flag)
    metadata = _metadata(Tag(spec.registration, spec.role, spec.name, name, spec.registration.flag))
    keywords = spec.placement.keywords() | spec.style | spec.fitted
    return spec.data, keywords | {"name": name, "metadata": metadata}, spec.layer_type


def show(viewer: ViewerModel, spec: LayerSpec) -> Layer:
    layer = layers_of(viewer, spec.registration.group).get(spec.role)
    if layer is not None and not _can_hold(layer, spec):
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        layer = Layer.create(*layer_data(spec))
        layer.metadata[_KEY] = replace(layer.metadata[_KEY], shown="")  # napari may number its name
        viewer.layers.insert(_place_for(viewer, layer, spec.registration.group), layer)
    else:
        _update(layer, spec)
    _label(layer, spec.registration, spec.registration.flag, spec.name)
    return layer


def flag_earlier_layers(viewer: ViewerModel, registration: Registration) -> None:
    """Say so on the layers of the group that still show an earlier registration."""
    for layer, tag in tagged(viewer):
        if tag.registration.group == registration.group and tag.registration.serial < registration.serial:
            _label(layer, tag.registration, _EARLIER, tag.name)


def bring_forward(viewer: ViewerModel, layer: Layer, group: UUID) -> None:
    layer.visible = True
    if (place := _place_for(viewer, layer, group)) > viewer.layers.index(layer) + 1:
        viewer.layers.move(viewer.layers.index(layer), place)


def _place_for(viewer: ViewerModel, layer: Layer, group: UUID) -> int:
    """On top, except that an image goes beneath its registration's lines."""
    lines = [other for other in layers_of(viewer, group).values() if isinstance(other, Shapes | Vectors)]
    if not isinstance(layer, Image) or not lines:
        return len(viewer.layers)
    images = [index for index, other in enumerate(viewer.layers) if isinstance(other, Image)]
    return max(min(map(viewer.layers.index, lines)), max(images, default=-1) + 1)


def _can_hold(layer: Layer, spec: LayerSpec) -> bool:
    return (
        not spec.fresh
        and type(layer).__name__.lower() == spec.layer_type
        and layer.ndim == spec.placement.ndim
        and getattr(layer, "rgb", False) == spec.style.get("rgb", False)
    )


def _update(layer: Layer, spec: LayerSpec) -> None:
    present = Placement.of(layer).keywords()
    for name, value in spec.placement.keywords().items():
        if value != present[name]:
            setattr(layer, name, value if name in ("units", "axis_labels") else np.array(value))
    if isinstance(layer, Shapes):
        layer.data = []
        if spec.data:
            layer.add(spec.data, **spec.fitted)
        return
    layer.data = spec.data
    if "contrast_limits" in spec.fitted:
        layer.contrast_limits_range = spec.fitted["contrast_limits"]
    for name, value in spec.fitted.items():
        setattr(layer, name, value)


def _label(layer: Layer, registration: Registration, flag: str, name: str) -> None:
    """A name that the user gave stays, but it too carries the flag."""
    tag = layer.metadata[_KEY]
    if tag.shown and (layer.name != tag.shown or not tag.name):
        name, base = "", layer.name.replace(flagged("", tag.flag), "")
    else:
        base = name
    if (base, flag) != (tag.name, tag.flag):
        layer.name = flagged(base, flag)
    layer.metadata = {
        key: value for key, value in layer.metadata.items() if key not in ("deformation", "result", "images")
    } | _metadata(Tag(registration, tag.role, name, layer.name, flag, layer.unique_id))


def flagged(name: str, flag: str) -> str:
    return f"{name} ({flag})" if flag else name


def _metadata(tag: Tag) -> dict[str, Any]:
    """Beside the tag, what a user of napari's console would look for; for a series, by frame."""
    metadata: dict[str, Any] = {_KEY: tag}
    for name in ("deformation", "result", "images"):
        values = {time: getattr(outcome, name) for time, outcome in tag.registration.frames.items()}
        metadata[name] = values.get(0) if tag.registration.grid.time_axis is None else values
    return metadata
