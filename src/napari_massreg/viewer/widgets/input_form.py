"""The choice of layers, and of how to read them. A control shows only while the layers call for it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import Container, SpinBox
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes

from ...errors import InputError
from ..layers.pair import InputChoice
from ..layers.region import region_of
from ..layers.roles import Role, Roles, axes_with, axis_size, guessed_role, image_plane
from ..layers.snapshot import LayerSnapshot
from ..views.outputs import tag_of
from .controls import Menu, named, set_shown

_COLOURS = ("red", "green", "blue", "alpha")
_MOST_AXES = 6


class InputForm(Container):
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._updating = viewer, False
        self._layout_key: object = None
        self._picked: set[str] = set()  # the menus in which the user has made a choice
        self._axes = {
            axis: Menu(
                [(role.value, role) for role in Role],
                name=f"axis{-axis}",
                tooltip="What this axis of the stack stands for. The axes on screen are the image's own.",
            )
            for axis in range(-_MOST_AXES, 0)
        }
        channel = "The channel that is matched. All the template's channels are warped with it."
        super().__init__(
            widgets=[
                Menu(
                    name="reference",
                    label="Reference",
                    tooltip="The image that stays. The results lie on it.",
                ),
                Menu(
                    name="template",
                    label="Template",
                    tooltip="The image whose mass is moved onto the reference.",
                ),
                *self._axes.values(),
                Menu(name="reference_channel", label="Ref. channel", tooltip=channel),
                Menu(name="template_channel", label="Templ. channel", tooltip=channel),
                SpinBox(
                    name="reference_time", label="Ref. frame", tooltip="The frame that all are registered to."
                ),
                Menu(
                    name="level", label="Resolution", tooltip="The level of a multiscale layer to register."
                ),
                Menu(
                    name="region",
                    label="Region",
                    tooltip="Register only what a rectangle in a Shapes layer, or a Labels layer, marks.",
                ),
            ]
        )
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        for menu in (self.reference, self.template):
            menu.changed.connect(partial(self._note_pick, menu.name), max_args=0)
        for menu in (self.reference, self.template, *self._axes.values()):
            menu.changed.connect(self.refresh)

    def refresh(self) -> None:
        if self._updating:
            return
        self._updating = True
        try:
            self._offer_layers()
            self._offer_axes()
            self._offer_parts()
        finally:
            self._updating = False

    @property
    def roles(self) -> Roles:
        layers = self._layers()
        if not layers:
            return ()
        plane, ndim = image_plane(layers, self._viewer.dims), max(layer.ndim for layer in layers)
        return tuple(
            Role.SPACE if axis in plane else self._axes[axis].value if axis in self._axes else Role.SLICE
            for axis in range(-ndim, 0)
        )

    def axis_menu(self, axis: int) -> Menu:
        return self._axes[axis]

    def choice(self) -> InputChoice:
        self.refresh()
        if self.reference.value is None:
            raise InputError("There is no image layer. Open two images, or try File > Open Sample > MassReg.")
        roles, level, dims = self.roles, self.level.value or 0, self._viewer.dims
        channels = self.reference_channel.value or 0, self.template_channel.value or 0
        if (
            self.reference.value is self.template.value
            and Role.TIME not in roles
            and channels[0] == channels[1]
        ):
            stack = " For a time series, set its axis to time." if len(roles) > 2 else ""
            raise InputError(
                f"Reference and Template are the same layer, “{self.template.value.name}”. "
                f"Choose two different layers.{stack}"
            )
        reference, template = (LayerSnapshot.of(layer, level) for layer in self._layers())
        slices = {}
        for axis in axes_with(roles, Role.SLICE):
            owner = reference if reference.has(axis) else template
            slices[axis] = owner.placement.index_at(axis, dims.point[axis], dims.units)
        choice = InputChoice(reference, template, roles, slices, *channels, self.reference_time.value)
        region = self.region.value
        return choice if region is None else replace(choice, region=region_of(region, level))

    def _note_pick(self, name: str) -> None:
        if not self._updating:
            self._picked.add(name)

    def _layers(self) -> list[Image]:
        return [menu.value for menu in (self.reference, self.template) if menu.value is not None]

    def _offer_layers(self) -> None:
        images = [layer for layer in self._viewer.layers if isinstance(layer, Image)]
        own = [layer for layer in images if tag_of(layer) is None] or images
        for menu, other in ((self.reference, self.template), (self.template, self.reference)):
            before = menu.value
            others = [layer for layer in own if layer is not other.value] or own
            menu.offer(named(images), next(iter(others), None))
            if menu.value is not before:
                self._picked.discard(menu.name)
        if "template" not in self._picked and self.template.value is self.reference.value and others:
            self.template.value = others[0]  # the second image has just arrived
        regions = [
            layer
            for layer in self._viewer.layers
            if isinstance(layer, Shapes | Labels) and getattr(tag_of(layer), "role", "") != "grid"
        ]
        self.region.offer([("the whole image", None), *named(regions)])
        set_shown(self.region, bool(regions))

    def _offer_axes(self) -> None:
        layers = self._layers()
        ndim = max((layer.ndim for layer in layers), default=0)
        plane = image_plane(layers, self._viewer.dims) if layers else []
        extra = {axis: axis_size(layers, axis) for axis in self._axes if axis >= -ndim and axis not in plane}
        guesses = {axis: guessed_role(layers, axis) for axis in extra}
        if self._layout_key == (ndim, extra, guesses):
            return  # the user's answers still apply
        self._layout_key = ndim, extra, guesses
        for axis, menu in self._axes.items():
            set_shown(menu, extra.get(axis, 1) > 1)
            if axis in extra:
                menu.label, menu.value = f"Axis {axis} ({extra[axis]})", guesses[axis]

    def _offer_parts(self) -> None:
        roles, layers = self.roles, self._layers()
        for menu, layer in (
            (self.reference_channel, self.reference.value),
            (self.template_channel, self.template.value),
        ):
            names = [] if layer is None else _channel_names(layer, roles)
            menu.offer([(name, index) for index, name in enumerate(names)])
            set_shown(menu, len(names) > 1)
        times = [axis_size(layers[:1], a) for a in axes_with(roles, Role.TIME) if a >= -layers[0].ndim]
        self.reference_time.max = max(times, default=1) - 1
        set_shown(self.reference_time, bool(times))
        shapes: Any = next((layer.level_shapes for layer in layers if layer.multiscale), [])
        space = axes_with(roles, Role.SPACE)
        self.level.offer(
            [
                (f"level {level}: {' × '.join(str(shape[a]) for a in space if a >= -len(shape))}", level)
                for level, shape in enumerate(shapes)
            ]
        )
        set_shown(self.level, len(shapes) > 1)


def _channel_names(layer: Image, roles: Roles) -> list[str]:
    """In the order of the flattened channel axes, with colour last."""
    count = math.prod(
        axis_size([layer], axis) for axis in axes_with(roles, Role.CHANNELS) if axis >= -layer.ndim
    )
    if not layer.rgb:
        return [str(channel) for channel in range(count)]
    colours = _COLOURS[: layer.data.shape[-1]]
    return [f"{channel}, {colour}" if count > 1 else colour for channel in range(count) for colour in colours]
