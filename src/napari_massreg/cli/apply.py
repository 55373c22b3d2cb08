"""``massreg apply``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..deformation.checks import KINDS
from ..options import SPECS
from ..workflows.apply import apply_file
from ..workflows.points import DIRECTIONS
from .console import Exit, say, warn
from .flags import DEFORMATION_HELP, add_image_flags, add_output_flags, add_point_flags, finite, keywords

SUMMARY = "Warp an image, or move the points in a CSV file, from the template to the reference."


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("deformation", type=Path, help=DEFORMATION_HELP)
    parser.add_argument("source", metavar="input", type=Path, help="An image, or a CSV file of points.")
    add_output_flags(parser, "File to write, whose suffix chooses the format; or a folder.")
    parser.add_argument(
        "--reference",
        type=Path,
        help="The reference image, for its geometry, if no report.json tells it; or a finer copy of it.",
    )
    images = add_image_flags(parser)
    images.add_argument(
        "--kind",
        choices=KINDS,
        help="density keeps the total, intensity keeps the values, labels invents none. Default: density.",
    )
    images.add_argument(
        "--offset",
        type=finite,
        help="The value that means no mass, such as -1000 in CT. It fills what the image did not see. "
        "Default: chosen as register does.",
    )
    images.add_argument(
        "--contrast",
        choices=SPECS["contrast"].choices,
        help="dark: mass is optical density, as in brightfield. Default: as in register for its template, "
        "otherwise bright.",
    )
    images.add_argument(
        "--template-mask", type=Path, metavar="FILE", help="An image that is not 0 where the pixels count."
    )
    table = parser.add_argument_group("moving points")
    table.add_argument("--to", choices=DIRECTIONS, default="reference", help="Where to. Default: reference.")
    add_point_flags(table)


def run(flags: Namespace) -> int:
    applied = apply_file(**keywords(flags))
    warn(applied.warnings)
    if not flags.quiet:
        say(applied.summary)
    return Exit.DONE
