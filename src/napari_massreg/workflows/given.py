"""The options that a run was given, as opposed to those that it chose. Only the given ones repeat it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..options import PRESETS, SPECS, Options
from . import report
from .inputs import ReadOptions

_CHOSEN = ("alpha", "curvature", "smoothing")  # by a goal that tracks motion, unless they are given


@dataclass(frozen=True)
class Given:
    options: Options
    how: ReadOptions
    warnings: tuple[str, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """As keywords of `register_files`."""
        entry = report.given_entry(self.options, self.how)
        return entry["options"] | entry["reading"]


def read_given(run: Path) -> Given:
    """``run`` is a run's folder, or its report."""
    path = run / report.NAME if run.is_dir() else run
    content = report.read_report(path.with_name(report.NAME) if path.suffix == ".html" else path)
    if content is None or "options" not in content:
        raise InputError(
            f"{run} holds no options. Name the folder of a registered pair or series, or its {report.NAME}."
        )
    return given_in(content, path)


def given_in(content: Mapping[str, Any], path: Path) -> Given:
    """``content`` is that of the report at ``path``."""
    try:
        if "given" in content:
            return Given(Options(**content["given"]["options"]), ReadOptions(**content["given"]["reading"]))
        return _inferred(content, path)
    except report.DAMAGE as error:
        raise InputError(
            f"The options in {path} cannot be read. It is damaged, or from a later napari-massreg."
        ) from error


def _inferred(content: Mapping[str, Any], path: Path) -> Given:
    """An early report lists only the options in effect. A pair's include those that its preset chose."""
    values = dict(content["options"])
    row = PRESETS[values["preset"]]
    usual = Options(preset=values["preset"], polish=values.get("polish", False))
    chosen = [name for name in _CHOSEN if name not in row and content["command"] == "register"]
    kept = {
        name: value
        for name, value in values.items()
        if name not in chosen and not (name in row and value == getattr(usual, name))
    }
    warning = f"{path} does not say whether {', '.join(chosen)} were given, so they are chosen anew."
    how = ReadOptions(**content.get("template", {}).get("reading", {}))
    return Given(Options(**kept), how, (warning,) * bool(chosen))


def as_flags(settings: Mapping[str, Any]) -> list[str]:
    """The words of a command that set these keywords. Numbers keep every digit."""
    words = []
    for name, value in settings.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words += [f"--{flag}"] if value else [f"--no-{flag}"] * (name in SPECS)
        elif isinstance(value, list | tuple):
            words += [f"--{flag}", *map(_word, value)]
        elif value is not None:
            word = _word(value)  # argparse would take -1e-05 for a flag
            words += [f"--{flag}={word}"] if word.startswith("-") else [f"--{flag}", word]
    return words


def _word(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
