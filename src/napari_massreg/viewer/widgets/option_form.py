"""A control for each option, derived from `SPECS`."""

import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

from magicgui.widgets import CheckBox, FloatSpinBox, LineEdit
from magicgui.widgets.bases import ValueWidget

from ...errors import InputError
from ...options import PRESETS, SPECS, Options, Spec
from ...series.movie.run import MOVIE_OPTIONS
from ..tasks.compiling import EPI
from ..words import DEFAULTS, GOALS, setting_words
from .controls import Menu

MOVIE = "movie"

_SPUN = ("mu", "lam")
_LARGEST_SPUN = 1e9
_DECIMALS = 3


class OptionForm:
    def __init__(self) -> None:
        self.controls = {name: _control(name, spec) for name, spec in SPECS.items()}
        self.controls["preset"].changed.connect(self._show_automatic_values)
        self._show_automatic_values()

    def options(self, **overrides: Any) -> Options:
        """An option that the user has not set is None, and so follows the goal."""
        return Options(**{name: _value(name, self.controls[name]) for name in self.in_use} | overrides)

    @property
    def in_use(self) -> Collection[str]:
        """The options that the goal has a use for. The others' controls are hidden, and do not count."""
        return MOVIE_OPTIONS if self.controls["preset"].value == MOVIE else SPECS.keys()

    def offer_goals(self, *, for_series: bool) -> None:
        menu: Any = self.controls["preset"]
        menu.offer(_goals(for_series), DEFAULTS["preset"])

    def set(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            control = self.controls[name]
            if isinstance(control, LineEdit):
                control.value = _text(SPECS[name], value)
            else:
                if isinstance(control, FloatSpinBox):  # a saved run may have more digits than the box shows
                    control.native.setDecimals(max(_DECIMALS, -int(Decimal(repr(value)).as_tuple().exponent)))
                control.value = value

    def differences(self, skip: Collection[str] = ()) -> list[str]:
        """The options that are set to something else than the goal has, in words."""
        usual, words = DEFAULTS | PRESETS.get(self.controls["preset"].value, {}), []
        for name, control in self.controls.items():
            try:
                value = _value(name, control)
            except InputError:
                value = control.value  # Register will say what is wrong with it
            if name in self.in_use and name not in skip and value not in (None, usual[name]):
                words.append(setting_words(name, value))
        return words

    def _show_automatic_values(self) -> None:
        preset = PRESETS.get(self.controls["preset"].value, {})
        for name, control in self.controls.items():
            usual = preset.get(name, DEFAULTS[name])
            if isinstance(control, LineEdit):
                control.native.setPlaceholderText(SPECS[name].unset if usual is None else f"{usual:g}")
            elif SPECS[name].choices and SPECS[name].optional:
                control.native.setItemText(0, "none" if usual is None else f"as the goal: {usual}")


def _goals(for_series: bool) -> list[tuple[str, str]]:
    presets = [MOVIE] * for_series + [key for key in PRESETS if key != MOVIE]
    return [*((GOALS[key], key) for key in presets), ("correct EPI distortion", EPI)]


def _control(name: str, spec: Spec) -> ValueWidget:
    common: dict[str, Any] = {"name": name, "label": spec.label, "tooltip": spec.help}
    if spec.kind is bool:
        return CheckBox(value=DEFAULTS[name], **common)
    if name == "preset":
        for key, words in GOALS.items():
            common["tooltip"] = common["tooltip"].replace(f"{key}:", f"“{words}”:")
        common["tooltip"] += (
            " “correct EPI distortion”: the two layers are scans with opposite phase encoding."
        )
        return Menu(_goals(for_series=False), value=DEFAULTS[name], **common)
    if spec.choices:
        choices = [*[("", None)] * spec.optional, *((key, key) for key in spec.choices)]
        return Menu(choices, DEFAULTS[name], **common)
    if name in _SPUN:
        # A value out of range is explained when it is used; a spin box would drop the minus sign in silence.
        box = FloatSpinBox(value=DEFAULTS[name], min=-_LARGEST_SPUN, max=_LARGEST_SPUN, step=0.5, **common)
        box.native.setDecimals(_DECIMALS)
        box.native.setKeyboardTracking(False)
        box.min_width = 70
        return box
    # Typed, since these span many orders of magnitude, and empty for the usual value.
    return LineEdit(**common)


def _text(spec: Spec, value: Any) -> str:
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return " ".join(repr(spec.kind(each)) for each in values)


def _value(name: str, control: ValueWidget) -> Any:
    if not isinstance(control, LineEdit):
        return control.value
    spec, text = SPECS[name], control.value.strip()
    try:
        if spec.per_axis and len(words := re.findall(r"[^\s,;x×()]+", text)) > 1:
            return tuple(map(spec.kind, words))
        return spec.kind(text) if text else DEFAULTS[name]
    except ValueError:
        wanted = "a whole number" if spec.kind is int else "a number such as 0.5 or 1e-4"
        raise InputError(f"{spec.label} is “{text}”; type {wanted}, or leave it empty.") from None
