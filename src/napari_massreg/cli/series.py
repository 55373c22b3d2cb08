"""``massreg series``."""

from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ..series import FrameReport, SeriesResult, SeriesStep
from ..series.frame import FAILED
from ..series.plan import CHAIN_LENGTH
from ..series.run import MEAN
from ..workflows import report
from ..workflows.movie import score_words
from ..workflows.series import register_series_files
from ..workflows.wording import series_mismatch_words
from .console import Exit, complain, progress_bar, say, show_log, warn
from .flags import add_cluster_flag, add_registration_flags, keywords, with_flags

SUMMARY = "Register every frame of a series to one reference. Run it again to resume."

_LISTED_FAILURES = 10


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "frames",
        type=Path,
        nargs="+",
        help="A file that holds the series, a file for each frame, or a folder.",
    )
    parser.add_argument(
        "--reference",
        type=_frame_or_file,
        help="A frame's number, from 0, an image file, or 'mean', which is built from the frames. "
        "Default: mean with --preset movie, and otherwise 0.",
    )
    add_cluster_flag(parser)
    parser.add_argument(
        "--fields", action="store_true", help="Also write each frame's ITK displacement field."
    )
    parser.add_argument(
        "--chain-length",
        type=int,
        default=CHAIN_LENGTH,
        metavar="N",
        help="Frames in a row that each start from their neighbour. Lowering it keeps more workers busy. "
        "Default: %(default)s.",
    )
    add_registration_flags(parser, "+")


def run(flags: Namespace) -> int:
    show_log("napari_massreg.series")
    resumed = []

    def shown(steps: Iterator[SeriesStep]) -> Iterator[SeriesStep]:
        first = next(steps)  # before the bar, so that an error such as a wrong address stands alone
        with progress_bar(flags.quiet, total=first.total, unit="frame") as bar:
            for step in chain([first], steps):
                resumed.append(step.resumed)
                bar.update()
                yield step

    result = register_series_files(**keywords(flags), progress=shown)
    warn(result.warnings)
    return _concluded(result, sum(resumed), flags)


def _frame_or_file(text: str) -> int | Path | str:
    if text == MEAN:
        return text
    return int(text) if text.removeprefix("-").isdecimal() else Path(text)


def _concluded(result: SeriesResult, resumed: int, flags: Namespace) -> int:
    count, failures = len(result.frames), [frame for frame in result.frames if not frame.converged]
    if noted := [frame for frame in result.frames if frame.warnings]:
        example = f"Frame {noted[0].index}: {noted[0].warnings[0]}"
        warn([f"{len(noted)} frame(s) have warnings in {report.NAME}. {example}"])
    doubted = [frame for frame in result.frames if frame.doubts and frame.status != FAILED]
    warn(_doubts_by_kind(doubted), "doubt")
    warn(f"Frame {frame.index}: {frame.message}" for frame in failures[:_LISTED_FAILURES])
    mismatch = series_mismatch_words(result.frames)
    figure = score_words(result) or (mismatch and f"Mismatch {mismatch}")
    summary = f"{figure}. " * bool(figure) + f"{count - len(failures)} of {count} frames converged"
    summary += f" ({resumed} finished earlier)" if resumed else ""
    summary += ", and the sum holds only those." if failures else "."
    summary += f" Mind the doubts about {len(doubted)} frame(s) above." if doubted else ""
    summary += f" The results are in {flags.output}."
    if failures:
        return complain(summary, Exit.NOT_CONVERGED)
    if not flags.quiet:
        say(summary)
    return Exit.DONE


def _doubts_by_kind(frames: list[FrameReport]) -> Iterator[str]:
    kinds = defaultdict(list)
    for frame in frames:
        for doubt in frame.doubts:
            kinds[doubt.kind].append((frame.index, doubt))
    for (index, doubt), *others in kinds.values():
        yield f"Frame {index}{f' and {len(others)} more' * bool(others)}: {with_flags(doubt)}"
