"""``massreg register``."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..result import Step
from ..workflows import unfinished
from ..workflows.register import register_files
from ..workflows.report import folded_cells
from ..workflows.wording import mismatch_words
from .console import BAR, Exit, complain, progress_bar, say, show_log, warn
from .flags import add_cluster_flag, add_registration_flags, keywords, with_flags

SUMMARY = "Register a template to a reference."


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("reference", type=Path, help="The image that stays in place.")
    parser.add_argument("template", type=Path, help="The image that is warped.")
    add_cluster_flag(parser)
    parser.add_argument(
        "--uncertainty",
        action=BooleanOptionalAction,
        help="Put the motion's uncertainty into the report and its page, which takes nearly as long again. "
        "Default: for small images, if a page is written and the match is not exact.",
    )
    reading = add_registration_flags(parser, 2)
    reading.add_argument("--reference-frame", type=int, metavar="N", help="Frame of a series. Default: 0.")
    reading.add_argument(
        "--template-frame",
        type=int,
        metavar="N",
        help="Frame of a series. Default: frame 0 is registered, and all are warped alike.",
    )


def run(flags: Namespace) -> int:
    show_log("napari_massreg.large")
    try:
        result = register_files(**keywords(flags), progress=partial(_shown, quiet=flags.quiet))
    except KeyboardInterrupt:
        if not (flags.output / unfinished.FOLDER).exists():
            raise
        return complain("Interrupted. Run it again to resume: finished blocks are kept.", Exit.INTERRUPTED)
    warn(result.warnings)
    warn(map(with_flags, result.doubts), "doubt")
    ending = result.status.message
    if count := len(result.doubts):
        ending += f" Mind the {'doubt' if count == 1 else f'{count} doubts'} above."
    figures = (
        f"Mismatch {mismatch_words(result.mismatch_before, result.mismatch_after)}; "
        f"{folded_cells(result)} folded cells."
    )
    if not result.converged:
        return complain(f"{figures} {ending} {flags.output} holds the best iterate.", Exit.NOT_CONVERGED)
    if not flags.quiet:
        say(f"{figures} {ending} The results are in {flags.output}.")
    return Exit.DONE


def _shown(steps: Iterator[Step], quiet: bool) -> Iterator[Step]:
    with progress_bar(quiet, total=100, bar_format=BAR) as bar:
        for step in steps:
            state = f"level {step.level}, iteration {step.iteration}, residual {step.residual:.2g}"
            state = state if step.iteration else "reading the images"
            bar.set_postfix_str(state, refresh=False)
            bar.update(int(100 * step.progress) - bar.n)
            yield step
