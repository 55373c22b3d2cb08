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
from ..layers.roles import Role
from ..run_folder import SavedRun
from ..tasks.compiling import EPI
from ..tasks.messages import RunRequest
from ..words import DEFAULTS
from .controls import Foldout, Text, row, set_shown, stack
from .epi_form import EpiForm
from .input_form import InputForm
from .option_form import OptionForm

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
        for control in (folded, self.more.header, goal):
            control.changed.connect(self._name_hidden_settings, max_args=0)

    @property
    def is_epi(self) -> bool:
        return bool(self.controls["preset"].value == EPI)

    def follow_goal(self) -> None:
        for control in (*self.epi.controls, self._stiffness, self.more):
            set_shown(control, self.is_epi == (control in self.epi.controls))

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
        self.inputs.select(selection)
        if request.is_epi:
            self._set_epi(request.direction, request.readout_time)
        else:
            self._set_options(request.options)

    def restore_saved(self, saved: SavedRun, layers: Mapping[str, Layer]) -> None:
        """Set every control as it was for a saved run. ``layers`` are its inputs, by their controls."""
        how, template = saved.given.how, layers["template"]
        has_time = "t" in template.axis_labels
        roles = {
            axis - template.ndim: {"t": Role.TIME, "c": Role.CHANNELS}.get(label, Role.SPACE)
            for axis, label in enumerate(template.axis_labels[:-2])
        }
        chosen = dict.fromkeys(("mask", "template_mask", "reference_points", "template_points"))
        chosen |= {
            name: weakref.ref(layer) for name, layer in ({"reference": template} | dict(layers)).items()
        }
        with saved.reading():
            self.inputs.select(
                chosen
                | {
                    "answers": roles,
                    "reference_channel": how.channel,
                    "template_channel": how.channel,
                    "reference_time": (saved.content.get("reference_frame") or 0) * has_time,
                    "pixel_on_pixel": saved.state.pixel_on_pixel or how.ignore_geometry,
                }
            )
            self.inputs.folder.line_edit.value = ""
            if saved.command == "epi":
                self._set_epi(*(saved.scans()[0][name] for name in ("direction", "readout_time")))
            else:
                self._set_options(saved.given.options)

    def _set_options(self, options: Options) -> None:
        self.options.set(DEFAULTS | given_values(options))

    def _set_epi(self, direction: str | None, readout_time: float | None) -> None:
        self.controls["preset"].value, self.epi.direction.value = EPI, direction
        self.epi.readout.value = "" if readout_time is None else repr(readout_time)

    def _name_hidden_settings(self) -> None:
        settings = [*self.inputs.extras_in_words(), *self.options.differences(skip=_IN_SIGHT)]
        settings += ["Keep earlier results"] * self.keep.value
        is_hidden = not (self.more.is_open or self.is_epi)
        self.hidden_settings.say(f"Set there: {', '.join(settings)}." if settings and is_hidden else "")
