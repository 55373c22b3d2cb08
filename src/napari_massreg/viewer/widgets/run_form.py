"""All the controls that say what is registered, and how."""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from uuid import UUID

from magicgui.widgets import CheckBox, Widget
from napari.components import ViewerModel
from napari.layers import Layer

from ...options import Options, given_values
from ...series.run import MEAN
from ..layers.roles import Role
from ..run_folder import RunPart, SavedRun
from ..tasks.compiling import EPI
from ..tasks.messages import RunRequest
from ..words import DEFAULTS
from .controls import Foldout, Text, row, set_shown, stack
from .epi_form import EpiForm
from .input_form import InputForm
from .option_form import MOVIE, OptionForm

_IN_SIGHT = ("preset", "mu", "lam")


class RunForm:
    """``parts`` are its rows. What is set under More options is named beneath it while it is closed."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.inputs, self.options, self.epi = InputForm(viewer), OptionForm(), EpiForm()
        self.controls = self.options.controls
        goal, mu, lam = (self.controls[name] for name in _IN_SIGHT)
        self.live = CheckBox(
            text="live", tooltip="Register again whenever μ or λ changes, or a landmark moves."
        )
        self.keep = CheckBox(
            text="Keep earlier results", tooltip="Add new layers instead of updating the last run's."
        )
        self._stiffness, self.hidden_settings = row(mu, lam, self.live, labels=True), Text()
        self.inputs.extend([goal, *self.epi.controls])
        others = [control for name, control in self.controls.items() if name not in _IN_SIGHT]
        folded = stack([*self.inputs.extras, *others, self.keep])
        self.more = Foldout("More options", "Show or hide the other options.", folded)
        self.parts: list[Widget] = [self.inputs, self._stiffness, self.more, self.hidden_settings]
        self._goal_is_picked = self._offering = False
        self._is_series: bool | None = None
        goal.changed.connect(self._note_goal, max_args=0)
        self.inputs.refreshed.connect(self._offer_goals)
        for control in (folded, self.more.header, goal):
            control.changed.connect(self._name_hidden_settings, max_args=0)

    @property
    def is_epi(self) -> bool:
        return bool(self.controls["preset"].value == EPI)

    def follow_goal(self) -> None:
        for control in (*self.epi.controls, self.more):
            set_shown(control, self.is_epi == (control in self.epi.controls))
        is_movie = self.controls["preset"].value == MOVIE
        set_shown(self._stiffness, not (self.is_epi or is_movie))
        for name, control in self.controls.items():
            if name not in _IN_SIGHT:
                set_shown(control, name in self.options.in_use)
        self.inputs.follow_goal(is_movie=is_movie)

    def _note_goal(self) -> None:
        self._goal_is_picked |= not self._offering

    def _offer_goals(self) -> None:
        """A series gets "stabilise a movie" first, and as its goal unless the user has picked one."""
        if (is_series := Role.TIME in self.inputs.roles) == self._is_series:
            return
        self._is_series, self._offering, goal = is_series, True, self.controls["preset"]
        try:
            self.options.offer_goals(for_series=is_series)
            if is_series and not self._goal_is_picked:
                goal.value = MOVIE
        finally:
            self._offering = False

    def request(self, group: UUID, **overrides: Any) -> RunRequest:
        choice = self.inputs.choice()
        if not self.is_epi:
            options = self.options.options(**overrides)
            return RunRequest(choice, options, group, self.inputs.series_folder, self.inputs.overwrite.value)
        # The hidden controls do not count.
        choice = replace(choice, mask=None, template_mask=None, landmarks=None, pixel_on_pixel=False)
        encoding = {"direction": self.epi.direction.value, "readout_time": self.epi.readout_time}
        return RunRequest(choice, Options(), group, is_epi=True, **encoding)

    def set(self, options: Mapping[str, Any]) -> None:
        self.options.set(options)

    def restore(self, request: RunRequest, selection: Mapping[str, Any]) -> None:
        """Set every control as it was for a run."""
        self._restore(
            selection, request.options, (request.direction, request.readout_time) if request.is_epi else None
        )

    def restore_saved(self, saved: SavedRun, parts: Mapping[Layer, RunPart]) -> None:
        """Set every control as it was for a saved run, whose inputs these layers are."""
        how, layers = saved.given.how, {part.control: layer for layer, part in parts.items()}
        template = layers["template"]
        layers.setdefault("reference", template)
        roles = {
            axis - template.ndim: {"t": Role.TIME, "c": Role.CHANNELS}.get(label, Role.SPACE)
            for axis, label in enumerate(template.axis_labels[:-2])
        }
        selection: dict[str, Any] = dict.fromkeys(
            ("mask", "template_mask", "reference_points", "template_points")
        )
        selection |= {name: weakref.ref(layer) for name, layer in layers.items()} | {"answers": roles}
        selection |= {f"{role}_channel": parts[layers[role]].channel for role in ("reference", "template")}
        selection["pixel_on_pixel"] = saved.state.pixel_on_pixel or how.ignore_geometry
        self.inputs.folder.line_edit.value = ""
        with saved.reading():
            if saved.command == "series":
                to_mean = (frame := saved.series_reference()) == MEAN
                selection |= {"to_mean": to_mean, "reference_time": 0 if to_mean else frame or 0}
            scan = saved.scans()[0]
            encoding = (scan["direction"], scan["readout_time"]) if saved.command == "epi" else None
        self._restore(selection, saved.given.options, encoding)

    def _restore(
        self, selection: Mapping[str, Any], options: Options, encoding: tuple[Any, Any] | None
    ) -> None:
        """``encoding`` is the direction and the readout time of EPI correction."""
        self.inputs.select(selection)  # the goals on offer depend on the layers
        if encoding is None:
            self.options.set(DEFAULTS | given_values(options))
        else:
            self.controls["preset"].value, self.epi.direction.value = EPI, encoding[0]
            self.epi.readout.value = "" if encoding[1] is None else repr(encoding[1])
        self.inputs.select(selection)  # a new goal has brought its own channel and reference frame

    def _name_hidden_settings(self) -> None:
        settings = [*self.inputs.extras_in_words(), *self.options.differences(skip=_IN_SIGHT)]
        settings += ["Keep earlier results"] * self.keep.value
        is_hidden = not (self.more.is_open or self.is_epi)
        self.hidden_settings.say(f"Set there: {', '.join(settings)}." if settings and is_hidden else "")
