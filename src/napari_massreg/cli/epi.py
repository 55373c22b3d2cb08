"""``massreg epi``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..assess.doubt import Doubt
from ..errors import InputError
from ..workflows.epi import SeriesToCorrect, apply_field_files, correct_epi_files
from ..workflows.epi.saved_field import PER_HERTZ
from ..workflows.wording import mismatch_words
from .console import Exit, complain, progress_bar, say, warn
from .flags import add_image_flags, add_output_flags, add_page_flag, positive, read_options

SUMMARY = "Correct the distortion of echo-planar MRI from two scans with opposite phase encoding."


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("scans", type=Path, nargs="*", metavar="scan", help="The two scans, in any order.")
    add_output_flags(parser, "Folder for the results.")
    add_page_flag(parser)
    pair = parser.add_argument_group("the pair, in place of its BIDS sidecars")
    pair.add_argument(
        "--direction",
        nargs="+",
        default=(),
        help="Each scan's PhaseEncodingDirection: i, j or k for the file's axes, followed by - if it runs "
        "from high indices to low. Given one, the second scan has its opposite. "
        "x, y and z are read as FSL reads them.",
    )
    pair.add_argument(
        "--readout-time",
        type=positive,
        nargs="+",
        default=(),
        metavar="SECONDS",
        help="The TotalReadoutTime of both scans, or of each. Without it there is no field in Hz.",
    )
    pair.add_argument(
        "--frame",
        type=int,
        nargs="+",
        default=(),
        metavar="N",
        help="The frame of both scans, or of each. Default: the mean of a few frames of b = 0.",
    )
    series = parser.add_argument_group("correcting series")
    series.add_argument(
        "--apply", type=Path, nargs="+", default=(), metavar="SERIES", help="Correct every frame of these."
    )
    series.add_argument(
        "--field", type=Path, help="In place of the two scans: an earlier run's folder, or an image in Hz."
    )
    series.add_argument(
        "--field-unit", choices=tuple(PER_HERTZ), help="That of such an image. Default: its sidecar's, or Hz."
    )
    series.add_argument("--apply-direction", metavar="DIRECTION", help="In place of the series' sidecars.")
    series.add_argument("--apply-readout-time", type=positive, metavar="SECONDS", help="Likewise.")
    add_image_flags(parser)


def run(flags: Namespace) -> int:
    series = SeriesToCorrect(flags.apply, flags.apply_direction, flags.apply_readout_time)
    if not flags.apply and (flags.field or flags.apply_direction or flags.apply_readout_time):
        raise InputError("There is no series to correct. Name it with --apply.")
    if flags.field_unit and not flags.field:
        raise InputError("--field-unit describes a field. Name it with --field.")
    return _fit(flags, series) if flags.field is None else _apply(flags, series)


def _fit(flags: Namespace, series: SeriesToCorrect) -> int:
    if len(flags.scans) != 2:
        raise InputError(
            f"Two scans with opposite phase encoding are needed, not {len(flags.scans)}. "
            "Name them before the flags. See massreg epi --help."
        )
    with progress_bar(
        flags.quiet, total=100, delay=1, bar_format="{percentage:3.0f}%|{bar}| {elapsed}"
    ) as bar:
        correction = correct_epi_files(
            flags.scans,
            flags.output,
            series,
            read_options(flags),
            directions=flags.direction,
            readout_times=flags.readout_time,
            frames=flags.frame,
            overwrite=flags.overwrite,
            page=flags.page is None,
            progress=lambda done: bar.update(int(100 * done) - bar.n),
        )
    result = correction.result
    warn(correction.warnings)
    warn(result.doubts, "doubt")
    figures = (
        f"Mismatch {mismatch_words(result.mismatch_before, result.mismatch_after)}; the head moved by "
        f"{result.translation:.1f} {correction.field.grid.unit or 'units'} and {result.rotation:.1f}°."
    )
    if not result.converged:
        ending = f"Not converged: check that the scans are a pair. {flags.output} holds the best iterate."
        return complain(f"{figures} {ending}", Exit.NOT_CONVERGED)
    if not flags.quiet:
        doubts = " Mind the doubt above." * bool(result.doubts)
        say(f"{figures} Converged.{doubts} The results are in {flags.output}.")
    return Exit.DONE


def _apply(flags: Namespace, series: SeriesToCorrect) -> int:
    if flags.scans or flags.direction or flags.readout_time or flags.frame:
        raise InputError(
            "--field takes the place of the two scans and their flags. "
            "Describe the series with --apply, --apply-direction and --apply-readout-time."
        )
    remarks = apply_field_files(
        flags.field,
        flags.output,
        series,
        read_options(flags),
        overwrite=flags.overwrite,
        unit=flags.field_unit,
    )
    doubts = [each for each in remarks if isinstance(each, Doubt)]
    warn(each for each in remarks if each not in doubts)
    warn(doubts, "doubt")
    if not flags.quiet:
        say(f"The corrected series are in {flags.output}.{' Mind the doubt above.' * bool(doubts)}")
    return Exit.DONE
