"""Put layers into the viewer, updating those of an earlier run rather than adding more."""

import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any
from uuid import UUID

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes, Vectors

from ...workflows.colours import MapScale
from ..layers.placement import Placement
from . import edits
from .colours import colormap_of
from .lazy import MULTISCALE
from .registered import FrameResult, Registration
from .sides import Part, Side, sides_in

_KEY = "massreg"
_EARLIER = "earlier run"
_LINES = ("grid", "arrows", "marker")  # these are drawn again whenever a slider moves
_FOR_THE_CONSOLE = ("deformation", "result", "images", "channels", "keywords")

_watched: "weakref.WeakSet[ViewerModel]" = weakref.WeakSet()


@dataclass(frozen=True, eq=False)
class LayerSpec:
    registration: Registration
    role: str  # a group has at most one layer in each role
    name: str
    data: Any  # a tuple holds the levels of a multiscale layer
    placement: Placement
    layer_type: str = "image"
    style: dict[str, Any] = field(default_factory=dict)  # for a new layer; the user's later changes stay
    fitted: dict[str, Any] = field(default_factory=dict)  # what depends on the data, and changes with it
    side: Side = Side.REFERENCE
    scale: MapScale | None = None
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
    scale: MapScale | None = None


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


def shown_map(viewer: ViewerModel) -> tuple[Layer, MapScale] | None:
    """The topmost map on screen, with its colour scale."""
    maps = [(layer, tag.scale) for layer, tag in tagged(viewer) if tag.scale is not None and layer.visible]
    return maps[-1] if maps else None


def layer_data(spec: LayerSpec) -> tuple[Any, dict[str, Any], str]:
    name = flagged(spec.name, spec.registration.flag)
    metadata = _metadata(
        Tag(spec.registration, spec.role, spec.name, name, spec.registration.flag, scale=spec.scale)
    )
    keywords = spec.placement.keywords() | spec.style | spec.fitted
    keywords |= {"name": name, "metadata": metadata}
    if isinstance(spec.data, tuple):
        return list(spec.data), keywords | MULTISCALE, spec.layer_type
    return spec.data, keywords, spec.layer_type


def show(viewer: ViewerModel, spec: LayerSpec) -> Layer:
    layer = layers_of(viewer, spec.registration.group).get(spec.role)
    if layer is not None and _is_the_users(layer, spec):
        _set_aside(viewer, layer)
        layer = None
    if layer is None or not _can_hold(viewer, layer, spec):
        layer = _add(viewer, spec, layer)
    else:
        _update(layer, spec)
        if spec.scale != layer.metadata[_KEY].scale:
            layer.metadata[_KEY] = replace(layer.metadata[_KEY], scale=spec.scale)
            _fit_to_display(layer, viewer)
    _label(layer, spec.registration, spec.registration.flag, spec.name)
    edits.remember(layer, spec.data)
    watch(viewer)
    return layer


def _add(viewer: ViewerModel, spec: LayerSpec, stale: Layer | None) -> Layer:
    """A new layer, in place of a ``stale`` one. Lines that are drawn again keep their name and their eye."""
    sides, (data, keywords, layer_type) = sides_in(viewer), layer_data(spec)
    # It is hidden until its turn comes, but napari fails to add a hidden RGB image in 3D display.
    is_shown = bool(keywords.get("rgb")) and viewer.dims.ndisplay == 3
    layer = Layer.create(edits.for_layer(data, layer_type), keywords | {"visible": is_shown}, layer_type)
    layer.metadata[_KEY] = replace(layer.metadata[_KEY], shown="")  # napari may number its name
    is_on = keywords.get("visible", True)
    if stale is not None:
        tag = stale.metadata.pop(_KEY)
        if spec.role in _LINES:
            is_on, layer.name, layer.metadata[_KEY] = sides.is_on(stale), stale.name, replace(tag, owner=None)
        stale.name = ""  # which frees its name
    _fit_to_display(layer, viewer)
    viewer.layers.insert(_place_for(viewer, layer, spec.registration.group), layer)
    if stale is not None:
        viewer.layers.remove(stale)
    sides.assign(layer, spec.side, _part_of(spec))
    sides.switch(layer, is_on)
    return layer


def _part_of(spec: LayerSpec) -> Part:
    if spec.scale is not None or spec.role in ("fixed", "moving"):
        return Part.MAP
    return Part.INPUT if spec.role == "template" else Part.RESULT


def _is_renamed(layer: Layer) -> bool:
    tag = layer.metadata[_KEY]
    return bool(tag.shown) and (layer.name != tag.shown or not tag.name)


def _is_the_users(layer: Layer, spec: LayerSpec) -> bool:
    """Whether the user has renamed or edited it, so that ``spec`` must not replace it."""
    held = layer.metadata[_KEY].registration
    if held.run == spec.registration.run and (held.preview or spec.role in _LINES):
        return not held.preview and edits.is_edited(layer)
    return _is_renamed(layer) or edits.is_edited(layer)


def _set_aside(viewer: ViewerModel, layer: Layer) -> None:
    """Hide a layer, and move it to a group that no run writes to. Its deformation can still be inspected."""
    tag = layer.metadata[_KEY]
    if not _is_renamed(layer):
        layer.name = f"{layer.name} (edited)"
    layer.metadata = layer.metadata | {_KEY: replace(tag, registration=tag.registration.set_aside())}
    sides_in(viewer).switch(layer, False)


def _fit_to_display(layer: Layer, viewer: ViewerModel) -> None:
    """A projection of maxima would hide one half of a map's scale, so a volume is drawn translucent."""
    if (tag := tag_of(layer)) is not None and tag.scale is not None:
        shape = tag.registration.grid.shape
        side = int(max(layer.level_shapes[-1] if layer.multiscale else shape))  # 3D shows the last level
        layer.colormap = colormap_of(tag.scale, side if viewer.dims.ndisplay == len(shape) == 3 else None)


def watch(viewer: ViewerModel) -> None:
    """The viewer itself holds the connections, so that they last after a widget is closed."""
    if viewer in _watched:
        return
    _watched.add(viewer)
    find_viewer = weakref.ref(viewer)

    def follow_display(event: Any) -> None:
        if (viewer := find_viewer()) is not None:
            for layer in viewer.layers:
                _fit_to_display(layer, viewer)

    def release_inputs(event: Any) -> None:
        if (viewer := find_viewer()) is not None and tag_in(event.value.metadata) and not tagged(viewer):
            sides_in(viewer).release()

    viewer.dims.events.ndisplay.connect(follow_display)
    viewer.layers.events.removed.connect(release_inputs)


def flag_earlier_layers(viewer: ViewerModel, registration: Registration) -> None:
    """Say so on the layers of the group that still show an earlier registration."""
    for layer, tag in tagged(viewer):
        if tag.registration.group == registration.group and tag.registration.serial < registration.serial:
            if _is_renamed(layer):
                _set_aside(viewer, layer)
                continue
            _label(layer, tag.registration, _EARLIER, tag.name)
            if tag.role.split()[0] in ("warped", "template"):  # it would cover the new result
                sides_in(viewer).switch(layer, False)


def bring_forward(viewer: ViewerModel, layer: Layer, group: UUID) -> None:
    """Above every other image that shows with it, but beneath the maps and lines that describe it."""
    sides, index = sides_in(viewer), viewer.layers.index(layer)
    sides.switch(layer, True)
    own = [other for other in layers_of(viewer, group).values() if _rank(other) >= _rank(layer)]
    covers = [
        position
        for position, other in enumerate(viewer.layers)
        if isinstance(other, Image) and other not in own and sides.is_on(other)
        if sides.side_of(other) in (None, Side.REFERENCE)
    ]
    if max(covers, default=0) > index:
        viewer.layers.move(index, max(covers) + 1)


def _rank(layer: Layer) -> int:
    tag = layer.metadata[_KEY]
    return (
        3
        if tag.scale is not None
        else {"warped": 1, "mean": 2, "fixed": 2, "moving": 2}.get(tag.role.split()[0], 0)
    )


def _place_for(viewer: ViewerModel, layer: Layer, group: UUID) -> int:
    """On top, except that an image goes beneath its registration's lines."""
    lines = [other for other in layers_of(viewer, group).values() if isinstance(other, Shapes | Vectors)]
    if not isinstance(layer, Image) or not lines:
        return len(viewer.layers)
    images = [index for index, other in enumerate(viewer.layers) if isinstance(other, Image)]
    return max(min(map(viewer.layers.index, lines)), max(images, default=-1) + 1)


def _can_hold(viewer: ViewerModel, layer: Layer, spec: LayerSpec) -> bool:
    # In 3D display, napari fails to add shapes to a layer of two axes that it has emptied.
    is_too_flat = isinstance(layer, Shapes) and layer.ndim < viewer.dims.ndisplay
    return (
        not (spec.fresh or is_too_flat or isinstance(spec.data, tuple) or getattr(layer, "multiscale", False))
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
    layer.data = edits.for_layer(spec.data, spec.layer_type)
    if "contrast_limits" in spec.fitted:
        layer.contrast_limits_range = spec.fitted["contrast_limits"]
    for name, value in spec.fitted.items():
        setattr(layer, name, value)


def _label(layer: Layer, registration: Registration, flag: str, name: str) -> None:
    """A name that the user gave stays, but it too carries the flag."""
    tag = layer.metadata[_KEY]
    if _is_renamed(layer):
        name, base = "", layer.name.replace(flagged("", tag.flag), "")
    else:
        base = name
    if flag != tag.flag or (name and name != tag.name):
        layer.name = flagged(base, flag)
    layer.metadata = {
        key: value for key, value in layer.metadata.items() if key not in _FOR_THE_CONSOLE
    } | _metadata(Tag(registration, tag.role, name, layer.name, flag, layer.unique_id, tag.scale))


def flagged(name: str, flag: str) -> str:
    return f"{name} ({flag})" if flag else name


def _metadata(tag: Tag) -> dict[str, Any]:
    """Beside the tag, what a user of napari's console would look for; for a series, by frame."""
    metadata: dict[str, Any] = {_KEY: tag}
    for name in _FOR_THE_CONSOLE:
        values = _ByFrame(tag.registration.frames, attrgetter(name))
        metadata[name] = values if tag.registration.is_series else values.get(0)
    return metadata


class _ByFrame(Mapping[int, Any]):
    """Read when asked for, since a series may be on disk."""

    def __init__(self, frames: dict[int, FrameResult], get: Callable[[FrameResult], Any]) -> None:
        self._frames, self._get = frames, get

    def __getitem__(self, time: int) -> Any:
        return self._get(self._frames[time])

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._frames))

    def __len__(self) -> int:
        return len(self._frames)

    def __deepcopy__(self, memo: object) -> "_ByFrame":
        return self
