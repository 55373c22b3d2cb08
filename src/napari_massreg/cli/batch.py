"""``massreg batch``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

from ..workflows import batch
from ..workflows.verdict import Verdict
from ..workflows.wording import tally_words
from .console import Exit, complain, progress_bar, say, show_log, warn
from .flags import add_cluster_flag, add_registration_flags, keywords, with_flags

SUMMARY = "Register the pairs that a table lists. Run it again to resume."

_LISTED = 10


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "table",
        type=Path,
        help="A CSV file with the columns reference and template; paths start from its folder. Further "
        "columns may be name, mask, template_mask, and any option, such as lam. A cell wins over a flag.",
    )
    add_cluster_flag(parser)
    add_registration_flags(parser, None)


def run(flags: Namespace) -> int:
    def shown(outcomes: Iterator[batch.Outcome], total: int) -> Iterator[batch.Outcome]:
        with progress_bar(flags.quiet, total=total, unit="pair") as bar:
            for outcome in outcomes:
                bar.update()
                yield outcome

    show_log(batch.__name__)
    outcomes = batch.register_batch(**keywords(flags), progress=shown, warn=warn)
    flagged = [each for each in outcomes if each.verdict is not Verdict.FINE]
    for each in flagged[:_LISTED]:
        start = f"Row {each.row.number} ({each.name}): "
        warn([start + each.message] * bool(each.message))
        warn((start + with_flags(doubt) for doubt in each.doubts), "doubt")
    if noted := [each for each in outcomes if each.warnings]:
        example = f"Row {noted[0].row.number}: {noted[0].warnings[0]}"
        warn([f"{len(noted)} pair(s) have warnings in {batch.SUMMARY}. {example}"])
    summary = f"Pairs: {tally_words(each.verdict for each in outcomes)}"
    if resumed := sum(each.resumed for each in outcomes):
        summary += f" ({resumed} finished earlier)"
    summary += f". {flags.output / batch.SUMMARY} lists them{', the worst first' * bool(flagged)}."
    if not all(each.verdict.converged for each in outcomes):
        return complain(summary, Exit.NOT_CONVERGED)
    if not flags.quiet:
        say(summary)
    return Exit.DONE
