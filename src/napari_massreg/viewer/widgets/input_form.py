"""The choice of layers, and of how to read them. A control shows only while the layers call for it."""

import weakref
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, Container, FileEdit, SpinBox
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes
from psygnal import Signal

from ...errors import InputError
from ...workflows.inputs import ALL
from ..layers.channels import channel_layers, channel_names, other_channels
from ..layers.choice import InputChoice
from ..layers.origin import share_a_file, true_levels
from ..layers.region import region_of
from ..layers.roles import Role, Roles, axes_with, axis_size, image_plane, roles_of, stated_role
from ..layers.snapshot import LayerSnapshot
from ..views.outputs import tag_of
from ..views.sides import Side
from .controls import SPACING, Menu, named, set_shown
from .landmark_form import LandmarkForm

_MOST_AXES = 6

# What the user said that a layer's axes stand for. It outlasts the widget.
_answers: "weakref.WeakKeyDictionary[Layer, dict[int, Role]]" = weakref.WeakKeyDictionary()


def layer_in(viewer: ViewerModel, chosen: "weakref.ref[Layer]") -> Layer | None:
    """A layer of a selection, unless it has been deleted."""
    return next((layer for layer in viewer.layers if layer is chosen()), None)


class InputForm(Container):
    """``extras`` are its controls that belong under More options."""

    refreshed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._updating = viewer, False
        self._for_movie = False
        self._picked: set[str] = set()  # the menus in which the user has made a choice
        stack = "What the stack's further axis stands for."
        self._axes = {
            axis: Menu(name=f"axis{-axis}", label="Stack", tooltip=stack) for axis in range(-_MOST_AXES, 0)
        }
        channel = (
            "What is matched: one channel, their mean, or all, each weighted by its noise. All are warped."
        )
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
                CheckBox(
                    name="to_mean",
                    text="To the mean of the frames",
                    tooltip="Build the reference from all frames, instead of taking one of them.",
                ),
                SpinBox(
                    name="reference_time",
                    label="Ref. frame",
                    tooltip="The frame that all are registered to.",
                ),
                FileEdit(
                    name="folder",
                    label="Folder",
                    mode=FileDialogMode.EXISTING_DIRECTORY,
                    tooltip="Frames go to this folder as they finish, and a later run resumes from it.",
                ),
                Menu(
                    name="level", label="Resolution", tooltip="The level of a multiscale layer to register."
                ),
            ]
        )
        self.folder.line_edit.native.setPlaceholderText("none: in memory")
        self.folder.choose_btn.text = "Choose…"
        marks = "A Labels or Shapes layer. What it does not mark in the {} has no influence."
        self.region = Menu(label="Mask", tooltip=marks.format("reference"))
        self.template_region = Menu(label="Templ. mask", tooltip=marks.format("template"))
        self.landmarks = LandmarkForm(viewer, self)
        self.pixel_on_pixel = CheckBox(
            text="Pixel on pixel",
            tooltip="Ignore the template's scale and position. It needs the reference's shape.",
        )
        self.overwrite = CheckBox(
            text="Start the folder afresh", tooltip="Replace the series in the folder instead of resuming it."
        )
        self.extras = [
            self.region,
            self.template_region,
            *self.landmarks.menus,
            self.landmarks.add_button,
            self.landmarks.table,
            self.pixel_on_pixel,
            self.overwrite,
        ]
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)
        self.to_mean.changed.connect(self.refresh, max_args=0)
        for menu in (self.reference, self.template, self.template_channel):
            menu.changed.connect(partial(self._note_pick, menu.name), max_args=0)
        for axis, menu in self._axes.items():
            menu.changed.connect(partial(self._note_answer, axis))

    def refresh(self) -> None:
        if self._updating:
            return
        self._updating = True
        try:
            self._offer_layers()
            self._offer_axes()
            self._offer_parts()
            self.landmarks.refresh()
        finally:
            self._updating = False
        self.refreshed.emit()

    def follow_goal(self, *, is_movie: bool) -> None:
        """A movie is registered to its mean, by all its channels, until the user says otherwise."""
        if is_movie != self._for_movie:
            self._for_movie = is_movie
            self._picked.discard(self.template_channel.name)
            self.to_mean.value = is_movie
            self.refresh()

    @property
    def roles(self) -> Roles:
        layers = self._layers()
        return roles_of(layers[0], layers[1], self._viewer.dims, self._answers()) if len(layers) == 2 else ()

    @property
    def _is_own_reference(self) -> bool:
        return Role.TIME in self.roles and self.reference.value is self.template.value

    @property
    def series_folder(self) -> Path | None:
        text = self.folder.line_edit.value.strip()
        return Path(text).expanduser().absolute() if text and Role.TIME in self.roles else None

    def axis_menu(self, axis: int) -> Menu:
        return self._axes[axis]

    def choice(self) -> InputChoice:
        self.refresh()
        if self.reference.value is None:
            raise InputError("There is no image layer. Open two images, or try File > Open Sample > MassReg.")
        roles, level, dims = self.roles, self.level.value or 0, self._viewer.dims
        channel = self.template_channel.value
        channels = ALL if channel == ALL else self.reference_channel.value, channel
        if (
            self.reference.value is self.template.value
            and Role.TIME not in roles
            and channels[0] == channels[1]
        ):
            stack = " For a movie, set Stack to a series." if len(roles) > 2 else ""
            raise InputError(
                f"Reference and Template are the same layer, “{self.template.value.name}”. "
                f"Choose two different layers.{stack}"
            )
        reference, template = (LayerSnapshot.of(layer, level) for layer in self._layers())
        slices = {}
        for axis in axes_with(roles, Role.SLICE):
            owner = reference if reference.has(axis) else template
            slices[axis] = owner.placement.index_at(axis, dims.point[axis], dims.units)
        mask, template_mask = (
            None if menu.value is None else region_of(menu.value, level)
            for menu in (self.region, self.template_region)
        )
        return InputChoice(
            reference,
            template,
            roles,
            slices,
            *channels,
            self.reference_time.value,
            self._is_own_reference and self.to_mean.value,
            self._snapshots(self.reference, reference) if channel == ALL else (),
            self._snapshots(self.template, template),
            mask,
            template_mask,
            self.landmarks.chosen(),
            self.pixel_on_pixel.value,
        )

    def _channel_layers(self, menu: Menu) -> list[Image]:
        """The layers that count as the channels of a menu's layer. One that has channels itself is alone."""
        layer, partner = menu.value, (self.template if menu is self.reference else self.reference).value
        if layer is None or len(channel_names(layer, self.roles)) > 1:
            return [layer] * (layer is not None)
        return channel_layers(self._viewer, layer, partner)

    def _snapshots(self, menu: Menu, own: LayerSnapshot) -> tuple[LayerSnapshot, ...]:
        return tuple(
            own if one is menu.value else LayerSnapshot.of(one, own.level or 0)
            for one in self._channel_layers(menu)
        )

    def selection(self) -> dict[str, Any]:
        """What is chosen, for `select`. It keeps no layer alive."""
        values = {name: control.value for name, control in self._chosen_by().items()}
        values = {name: weakref.ref(one) if isinstance(one, Layer) else one for name, one in values.items()}
        return values | {"answers": self._answers()}

    def select(self, selection: Mapping[str, Any]) -> None:
        """Choose what a `selection` has, as far as it is still on offer."""
        self._picked |= {"reference", "template", "template_channel"}
        self.refresh()
        for name, control in self._chosen_by().items():
            if name == "reference_channel":  # the two images are chosen by now, and the rest depends on them
                _answers.update(dict.fromkeys(self._layers(), selection["answers"]))
                self.refresh()
            value = selection.get(name, control.value)
            value = layer_in(self._viewer, value) if isinstance(value, weakref.ref) else value
            if not isinstance(control, Menu) or value in control.choices:
                control.value = value

    def sides(self, selection: Mapping[str, Any] | None = None) -> dict[Layer, Side]:
        """The side of each chosen layer. One that is on both, such as a movie, counts as the template's."""
        selection = selection or self.selection()
        chosen = {
            name: layer_in(self._viewer, one)
            for name, one in selection.items()
            if isinstance(one, weakref.ref)
        }
        reference, template = chosen.get("reference"), chosen.get("template")
        fixed = [reference, *other_channels(self._viewer, reference), chosen.get("mask")]
        moving = [
            *(channel_layers(self._viewer, template, reference) if template else ()),
            chosen.get("template_mask"),
        ]
        sides = dict.fromkeys([*fixed, chosen.get("reference_points")], Side.REFERENCE)
        sides |= dict.fromkeys([*moving, chosen.get("template_points")], Side.TEMPLATE)
        return {layer: side for layer, side in sides.items() if layer is not None}

    def extras_in_words(self) -> list[str]:
        """What is chosen among the ``extras``."""
        menus = (self.region, self.template_region, *self.landmarks.menus)
        words = [f"{menu.label} “{menu.value.name}”" for menu in menus if menu.value is not None]
        return words + [box.text for box in (self.pixel_on_pixel, self.overwrite) if box.value]

    def _chosen_by(self) -> dict[str, Any]:
        names = (
            "reference",
            "template",
            "reference_channel",
            "template_channel",
            "reference_time",
            "level",
            "to_mean",
        )
        return {name: self[name] for name in names} | {
            "mask": self.region,
            "template_mask": self.template_region,
            "reference_points": self.landmarks.reference,
            "template_points": self.landmarks.template,
            "pixel_on_pixel": self.pixel_on_pixel,
        }

    def _note_pick(self, name: str) -> None:
        if not self._updating:
            self._picked.add(name)
            self.refresh()

    def _answers(self) -> dict[int, Role]:
        """Those for the template, or else for the reference."""
        ndim = max((layer.ndim for layer in self._layers()), default=0)
        given = next((_answers[layer] for layer in self._layers()[::-1] if layer in _answers), {})
        return {axis: role for axis, role in given.items() if axis >= -ndim}

    def _note_answer(self, axis: int, role: Role) -> None:
        if not self._updating and (layers := self._layers()):
            plane = image_plane(layers, self._viewer.dims, self._answers())
            answers = {a: r for a, r in self._answers().items() if a not in plane} | {axis: role}
            _answers.update(dict.fromkeys(layers, answers))
            self.refresh()

    def _layers(self) -> list[Image]:
        return [menu.value for menu in (self.reference, self.template) if menu.value is not None]

    def _offer_layers(self) -> None:
        images = [layer for layer in self._viewer.layers if isinstance(layer, Image)]
        own = [layer for layer in images if tag_of(layer) is None]
        # A warped image may be registered further; a map, only if the user asks for it in the console.
        offered = [
            one
            for one in images
            if (tag := tag_of(one)) is None or (tag.scale is None and tag.role not in ("fixed", "moving"))
        ]
        for menu in (self.reference, self.template):
            before = menu.value
            menu.offer(named(offered), next(iter(own), None))
            if menu.value is not before:
                self._picked.discard(menu.name)
        reference, template = self.reference.value, self.template.value
        if reference is not None and reference is template and not {"reference", "template"} <= self._picked:
            others = [
                one
                for one in own
                if one is not reference and one not in other_channels(self._viewer, reference)
            ]
            is_movie = any(stated_role([reference], axis) is Role.TIME for axis in range(-reference.ndim, 0))
            if others and "template" not in self._picked and not is_movie:
                self.template.value = others[0]  # the second image has just arrived
        elif (
            reference is not None
            and "template" not in self._picked
            and share_a_file(reference.metadata, template.metadata)
        ):
            self.template.value = reference  # a movie's other channel was chosen
        regions = [
            layer
            for layer in self._viewer.layers
            if isinstance(layer, Shapes | Labels)
            and getattr(tag_of(layer), "role", "") not in ("grid", "marker")
        ]
        for menu in (self.region, self.template_region):
            menu.offer([("none", None), *named(regions)])

    def _offer_axes(self) -> None:
        layers, roles = self._layers(), self.roles
        plane = image_plane(layers, self._viewer.dims, self._answers()) if layers else []
        sizes = {a: axis_size(layers, a) for a in self._axes if a >= -len(roles) and a not in plane}
        shown = [axis for axis, size in sizes.items() if size > 1]
        for axis, menu in self._axes.items():
            set_shown(menu, axis in shown)
            if axis in shown:
                name = next(layer.axis_labels[axis] for layer in layers if axis >= -layer.ndim)
                menu.label = "Stack" if len(shown) == 1 else f"Stack, axis {name[:4]}"
                menu.offer([(role.value.format(sizes[axis]), role) for role in Role])
                menu.value = roles[axis]

    def _offer_channels(self) -> None:
        """Where all channels guide the map, the reference's need no choice."""
        for menu, layers in (
            (self.template_channel, self.template),
            (self.reference_channel, self.reference),
        ):
            names = [] if layers.value is None else channel_names(layers.value, self.roles)
            has_others, has_own = len(self._channel_layers(layers)) > 1, len(names) > 1
            mixed = (
                "this layer"
                if has_others
                else "brightness"
                if has_own and layers.value.rgb
                else "mean of all"
            )
            choices: list[tuple[str, Any]] = [(mixed, None)]
            if menu is self.template_channel and (has_others or has_own):
                is_implied = self._for_movie and mixed == "mean of all"  # a movie takes no mean
                choices = [*choices * (not is_implied), ("all, each by itself", ALL)]
            menu.offer(choices + [(name, index) for index, name in enumerate(names) if has_own])
            if menu is self.template_channel and menu.name not in self._picked:
                is_usual = self._for_movie and ALL in menu.choices and not layers.value.rgb
                menu.value = ALL if is_usual else menu.choices[0]
            is_needed = menu is self.template_channel or self.template_channel.value != ALL
            set_shown(menu, is_needed and len(menu.choices) > 1)

    def _offer_parts(self) -> None:
        roles, layers = self.roles, self._layers()
        self._offer_channels()
        times = [axis_size(layers[:1], a) for a in axes_with(roles, Role.TIME) if a >= -layers[0].ndim]
        self.reference_time.max = max(times, default=1) - 1
        set_shown(self.to_mean, self._is_own_reference)
        set_shown(self.reference_time, bool(times) and not (self._is_own_reference and self.to_mean.value))
        for control in (self.folder, self.overwrite):
            set_shown(control, Role.TIME in roles)
        shapes: Any = next(
            (one.level_shapes[:count] for one in layers if (count := true_levels(one)) > 1), []
        )
        space = axes_with(roles, Role.SPACE)
        self.level.offer(
            [
                (f"level {level}: {' × '.join(str(shape[a]) for a in space if a >= -len(shape))}", level)
                for level, shape in enumerate(shapes)
            ]
        )
        set_shown(self.level, len(shapes) > 1)
