"""Options in the words of the panel. Messages from below the viewer name them as Python does."""

import re
from collections.abc import Mapping
from typing import Any

from ..options import SPECS, Options

GOALS = {
    "exact": "match exactly",
    "track": "track motion",
    "motion": "track motion, all mass in view",
    "movie": "stabilise a movie",
}
DEFAULTS: dict[str, Any] = {name: Options.__dataclass_fields__[name].default for name in SPECS}

# Plain words such as "floor" read well as they are.
_RENAMED = [name for name in SPECS if name in ("mu", "lam", "alpha") or "_" in name]
_USERS_TEXT = r"“.*?”"
_PRESET = r"(?:the )?preset[ =]'(?P<preset>\w+)'"
_SETTING = rf"\b(?P<name>{'|'.join(SPECS)})=(?:'(?P<word>\w+)'|(?P<flag>True|False))"
_NAME = rf"(?<![\w/\\.-])(?P<bare>{'|'.join(_RENAMED)})(?![\w/\\-]|\.\w)(?: \([^()]*\))?"
_ANY = re.compile("|".join([_USERS_TEXT, _PRESET, _SETTING, _NAME]))


def setting_words(name: str, value: Any) -> str:
    """Such as "λ = 5", "Contrast “dark”" or "Prevent folds off"."""
    label = SPECS[name].label
    if name == "preset":
        return f"{label} “{GOALS[value]}”"
    if value is None:
        return f"{label} {SPECS[name].unset}"
    if isinstance(value, bool):
        return f"{label} {'on' if value else 'off'}"
    if isinstance(value, list | tuple):
        return f"{label} = {' × '.join(map(str, value))}"
    return f"{label} “{value}”" if isinstance(value, str) else f"{label} = {value:g}"


def settings_words(values: Mapping[str, Any]) -> str:
    return ", ".join(setting_words(name, value) for name, value in values.items())


def in_panel_words(message: str) -> str:
    """The message, with each option named as its control is. Layers' names, in “quotes”, stay as they are."""

    def renamed(match: re.Match[str]) -> str:
        if match["preset"] in GOALS:
            return f"the goal “{GOALS[match['preset']]}”"
        if match["name"]:
            return setting_words(match["name"], match["word"] or match["flag"] == "True")
        return SPECS[match["bare"]].label if match["bare"] else match[0]

    return _ANY.sub(renamed, message)
