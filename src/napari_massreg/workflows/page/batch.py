"""The page of a batch: a table of its pairs, with a link to each one's page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from ...assess.doubt import Doubt
from ..verdict import Verdict, worst
from ..wording import mismatch_words, tally_words
from . import text
from .file import rendered


@dataclass(frozen=True)
class Listed:
    """One pair, as the page lists it."""

    name: str
    link: str | None  # a path from the page's folder
    images: Sequence[str]  # the template and the reference
    verdict: Verdict
    message: str
    doubts: Sequence[Doubt]
    figures: Mapping[str, float | None] | None  # by the columns of summary.csv
    notes: Mapping[str, str]  # the user's own columns


def batch_page(table: str, pairs: Sequence[Listed]) -> str:
    """The HTML, with the pairs in the order given."""
    verdicts = [pair.verdict for pair in pairs]
    return rendered(
        "batch.html",
        title=f"The pairs of {table}",
        software=text.software(),
        verdict=worst(verdicts),
        headline=f"Pairs: {tally_words(verdicts)}",
        rows=[(pair, quote(pair.link or ""), _figures(pair), text.doubts_of(pair.doubts)) for pair in pairs],
    )


def _figures(pair: Listed) -> list[str]:
    if not pair.figures:
        return [""] * 4
    found = {name: float("nan") if value is None else value for name, value in pair.figures.items()}
    return [
        mismatch_words(found["mismatch_before"], found["mismatch_after"]),
        f"{found['displacement_mean']:.2g} px",
        f"{found['jacobian_min']:.2g} to {found['jacobian_max']:.3g}",
        f"{found['folded_cells']:,}",
    ]
