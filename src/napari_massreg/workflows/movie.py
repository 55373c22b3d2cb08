"""What a movie's result says of the movie as a whole, for the report, the page and the window."""

from typing import Any

import numpy as np

from ..series import SeriesResult
from ..series.movie.journal import MovieSummary
from ..series.movie.store import MovieStore
from ..series.result import store_of


def movie_store(result: SeriesResult) -> MovieStore | None:
    """None unless the frames were solved together."""
    return store if isinstance(store := store_of(result), MovieStore) else None


def movie_summary(result: SeriesResult) -> MovieSummary | None:
    return None if (store := movie_store(result)) is None else store.summary


def kind_of(result: SeriesResult) -> str:
    """How the frames were warped: "density" or "intensity"."""
    if (summary := movie_summary(result)) is not None:
        return summary.correction.kind
    return "intensity" if store_of(result).manifest.options.kind == "intensity" else "density"


def movie_entry(result: SeriesResult) -> dict[str, Any]:
    """The movie's part of ``report.json``."""
    summary = movie_summary(result)
    assert summary is not None
    score = summary.score
    return {
        "kind": summary.correction.kind,
        "score": score and {"before": score.before, "after": score.after},
        "uncertainty": summary.error,
        "bidirectional_offset": summary.correction.comb,
        "valid_share": float(np.mean(result.valid)),
    }


def movie_notes(result: SeriesResult) -> list[str]:
    """What was done to all frames besides moving them."""
    if (summary := movie_summary(result)) is None or not (comb := summary.correction.comb):
        return []
    return [
        f"The odd lines lay {comb:g} px from the even ones, as from scanning both ways. They were moved back."
    ]


def score_words(result: SeriesResult) -> str | None:
    """Such as "Agreement between frames 0.55 → 0.61"."""
    if (score := result.score) is None:
        return None
    return f"Agreement between frames {score[0]:.2f} → {score[1]:.2f}"
