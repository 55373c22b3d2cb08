"""``massreg measure``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..options import SPECS
from ..workflows.measure_files import measure_files
from .console import Exit, say, warn
from .flags import DEFORMATION_HELP, add_image_flags, add_output_flags, finite, read_options

SUMMARY = "Tabulate each label's amount, volume ratio, displacement and strain."


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help=f"{DEFORMATION_HELP} Or the folder of a series.")
    parser.add_argument("labels", type=Path, help="Whole numbers that mark regions of the reference.")
    add_output_flags(parser, "CSV file to write.")
    parser.add_argument(
        "--image",
        type=Path,
        nargs="+",
        default=(),
        help="The image, or the series, whose amounts are summed. Default: what was registered.",
    )
    parser.add_argument(
        "--reference", type=Path, help="The reference image, for its geometry, if no report.json tells it."
    )
    parser.add_argument(
        "--uncertainty",
        action="store_true",
        help="Add the standard deviation of each figure of the motion. It takes nearly a run's time.",
    )
    images = add_image_flags(parser)
    images.add_argument("--offset", type=finite, help="The value that means no mass. Default: as in apply.")
    images.add_argument(
        "--contrast",
        choices=SPECS["contrast"].choices,
        help="dark: sum optical density. Default: as in apply.",
    )


def run(flags: Namespace) -> int:
    rows, warnings = measure_files(
        flags.result,
        flags.labels,
        flags.output,
        read_options(flags),
        images=flags.image,
        reference=flags.reference,
        offset=flags.offset,
        contrast=flags.contrast,
        uncertainty=flags.uncertainty,
        overwrite=flags.overwrite,
    )
    warn(warnings)
    if not flags.quiet:
        say(f"Measured {len({row['label'] for row in rows})} labels, in {len(rows)} rows of {flags.output}.")
    return Exit.DONE
