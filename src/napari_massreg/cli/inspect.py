"""``massreg inspect``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..workflows import report
from ..workflows.inspect import inspect_file
from .console import Exit, warn
from .flags import DEFORMATION_HELP, add_axis_flags, add_output_flags, read_options

SUMMARY = "Show a deformation's folds, Jacobian and displacement, or how an image is read."


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=DEFORMATION_HELP + " Or an image.")
    parser.add_argument("--json", action="store_true", help="Print JSON.")
    add_output_flags(parser, "Folder for images of the Jacobian and of the folded cells.", required=False)
    add_axis_flags(parser.add_argument_group("reading an image"))


def run(flags: Namespace) -> int:
    content, warnings = inspect_file(flags.file, flags.output, flags.overwrite, read_options(flags))
    warn(warnings)
    if flags.json:
        print(report.as_json("inspect", content), end="")
    elif not flags.quiet:
        for key, value in content.items():
            if key == "scenes":
                value = f"\n{'':14}".join(f"{number}  {name}" for number, name in enumerate(value))
            print(f"{key.replace('_', ' ') + ':':13} {_shown(value)}")
    return Exit.DONE


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "(" + ", ".join(map(_shown, value)) + ")" if value else "none"
    return f"{value + 0.0:.7g}" if isinstance(value, float) else "unknown" if value is None else str(value)
