"""The flags that several commands share. Those of the solver derive from `Options`."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from ..assess.doubt import Doubt
from ..deformation import SUFFIX
from ..errors import InputError
from ..io.fields import ACCURACY, USUAL_SAMPLES
from ..options import SPECS, Options
from ..workflows.given import as_flags, read_given
from ..workflows.inputs import VALUES, ReadOptions
from ..workflows.points import COORDINATES
from .console import warn

DEFORMATION_HELP = f"A {SUFFIX} file, an ITK displacement field, or the output folder of massreg register."


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working when a later release adds a flag.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def add_output_flags(parser: argparse.ArgumentParser, what: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, help=what)
    parser.add_argument("--overwrite", action="store_true", help="Replace the outputs of an earlier run.")
    parser.add_argument("-q", "--quiet", action="store_true", help="Print only warnings and errors.")


def add_page_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-page", dest="page", action="store_false", default=None, help="Do not write report.html."
    )


def add_cluster_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cluster", metavar="ADDRESS", help="A dask scheduler, such as tcp://host:8786.")


def add_image_flags(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading images")
    group.add_argument(
        "--spacing",
        type=positive,
        nargs="+",
        metavar="SIZE",
        help="Pixel size in place of the headers': one number, or one for each axis in the order (z) y x.",
    )
    group.add_argument(
        "--ignore-geometry",
        action="store_true",
        default=None,
        help="Take the images to lie pixel on pixel, whatever their headers say.",
    )
    add_axis_flags(group)
    group.add_argument(
        "--nan", type=finite, metavar="VALUE", help="Read NaN as this value. Default: NaN is unseen."
    )
    group.add_argument(
        "--values",
        choices=VALUES,
        help="What is kept when pixel sizes differ: the sum of the values, or of value times pixel volume. "
        "Default: concentrations for colours, dark contrast, NIfTI, MetaImage, NRRD and DICOM; "
        "otherwise amounts.",
    )
    return group


def add_axis_flags(group: Any) -> None:
    """The flags that say which part of a file is the image, and what its axes mean."""
    group.add_argument(
        "--axes",
        type=str.lower,
        help="Meaning of the stored array's axes, such as tyx or zyxc, where the file is silent or wrong.",
    )
    group.add_argument(
        "--scene",
        type=number_or_name,
        help="Which of a file's images, positions, tiles or datasets is read: its number from 0, "
        "or its name. massreg inspect lists them.",
    )
    group.add_argument("--plane", type=int, help="Read only this plane of a volume, from 0, as a 2D image.")
    group.add_argument(
        "--interleaved-channels",
        type=int,
        metavar="COUNT",
        help="The pages of a plain stack alternate between this many channels.",
    )
    group.add_argument(
        "--interleaved-planes",
        type=int,
        metavar="COUNT",
        help="The pages of a plain stack run through this many planes, again and again. "
        "Channels alternate first.",
    )


def add_point_flags(group: Any) -> None:
    group.add_argument(
        "--coordinates",
        choices=tuple(COORDINATES),
        help="pixels count from 0; physical is ITK's LPS; calibrated is ImageJ's pixels times their size. "
        "Default: what the file says, or else pixels.",
    )
    group.add_argument(
        "--columns",
        type=lambda text: text.split(","),
        metavar="X,Y[,Z]",
        help="Names, or numbers from 1, of the columns that hold x, y and z.",
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="The decimal mark: . or ,")


def add_registration_flags(parser: argparse.ArgumentParser, landmark_files: int | str | None) -> Any:
    """The flags of `register`, `series` and `batch`. Returns the group of those that concern reading."""
    add_output_flags(parser, "Folder for the results.")
    parser.add_argument(
        "--like",
        type=Path,
        metavar="RUN",
        help="Take the options that an earlier run was given, from its folder or report. A flag wins.",
    )
    add_page_flag(parser)
    parser.add_argument(
        "--field-accuracy",
        type=positive,
        metavar="PIXELS",
        help="Largest error of the ITK displacement field between pixel centres, however large the file "
        f"grows. Default: {ACCURACY}, as far as {USUAL_SAMPLES:,} vectors allow.",
    )
    reading = add_image_flags(parser)
    reading.add_argument(
        "--channel",
        type=number_or_name,
        help="Channel to register, by its number from 0 or its name; all are warped. 'all' lets each guide "
        "the map, weighted by its own noise. Default: the luminance, or the channels' mean.",
    )
    reading.add_argument(
        "--channel-axis",
        type=int,
        metavar="AXIS",
        help="The stored array's axis that holds the channels, from 0. It implies --channel all.",
    )
    for name in ("channel", "scene"):
        reading.add_argument(
            f"--template-{name}",
            type=number_or_name,
            metavar=name.upper(),
            help=f"The {name} of the template (of the frames), where it is not the reference's --{name}.",
        )
    group = parser.add_argument_group("registration")
    for flag, whose in (("--mask", "reference's"), ("--template-mask", "template's (a frame's)")):
        text = f"An image that is not 0 where the {whose} pixels count. The others have no influence."
        group.add_argument(flag, type=Path, metavar="FILE", help=text)
    if landmark_files:
        group.add_argument(
            "--landmarks",
            type=Path,
            nargs=landmark_files,
            metavar="POINTS",
            help="Files of points that guide the map, by name or by row: the reference's, then the "
            "template's (each frame's).",
        )
    add_point_flags(parser.add_argument_group("reading landmarks"))
    for option in fields(Options):
        spec, flag = SPECS[option.name], "--" + option.name.replace("_", "-")
        text = spec.help.replace("%", "%%") + (
            "" if option.default is None else f" Default: {option.default}."
        )
        if spec.kind is bool:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        elif spec.per_axis:
            group.add_argument(flag, type=spec.kind, nargs="+", metavar="FACTOR", help=text)
        else:
            group.add_argument(flag, type=spec.kind, choices=spec.choices or None, help=text)
    return reading


def with_flags(doubt: Doubt) -> str:
    """What is wrong, and its remedy as it is typed."""
    words = as_flags(doubt.remedy)
    return f"{doubt.finding} (Run it with {' '.join(words)}.)" if words else doubt


def keywords(flags: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, under their own names, which are those of the workflows' arguments.

    The options of the run that ``--like`` names stand in for the flags that were left out.
    """
    given = {name: value for name, value in vars(flags).items() if value is not None}
    if "like" in given:
        earlier = read_given(given["like"])
        warn(earlier.warnings)
        given = earlier.settings | given
    return {name: value for name, value in given.items() if name not in ("command", "quiet", "like")}


def read_options(flags: argparse.Namespace) -> ReadOptions:
    given = keywords(flags)
    return ReadOptions(
        **{field.name: given[field.name] for field in fields(ReadOptions) if field.name in given}
    )


def number_or_name(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a finite number")
    return value


def positive(text: str) -> float:
    if (value := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above 0")
    return value
