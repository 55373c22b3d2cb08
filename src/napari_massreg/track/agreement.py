"""How well a fit aligns the images' structure. Starts and models are compared by it."""

import numpy as np

from ..core.structure import correlation, structure
from .level import Level
from .multilevel import Candidate
from .warp import Warper

CLEARLY_BETTER = 1.1  # a later start must agree this much better than an earlier one
_AGAINST_LANDMARKS = 0.1  # and this much more, if it disregards them


def agreement(level: Level, fit: Candidate) -> tuple[float, float]:
    """The correlation of the images' structure under a map, and the share of the reference that it covers."""
    (warp,) = Warper(level, fit.estimate)(fit.estimate.coefficients).warps
    overlap, found = warp.overlap(), []
    for channel in range(len(level.reference)):
        found.append(correlation(*(structure(image, overlap) for image in fit.model.compared(warp, channel))))
    return float(np.average(found, weights=fit.shares)), float(overlap.mean())


def score(agreement: float, overlap: float) -> float:
    """What fits from different starts are compared by. A small overlap agrees by chance more easily."""
    return max(agreement, 0.0) * float(overlap**0.25)


def best_start(level: Level, fits: list[Candidate]) -> Candidate:
    """The first fit that agrees nearly as well as the best.

    One wrong pair of landmarks spoils only a small part, so among the fits that follow landmarks the best
    wins. Those that follow none must be far better, since landmarks are given where the images mislead.
    """
    if len(fits) == 1:
        return fits[0]
    scores = np.array([score(*agreement(level, fit)) for fit in fits])
    is_guided = np.array([fit.estimate.trusted is not None and fit.estimate.trusted.any() for fit in fits])
    if is_guided.any():
        best_guided = is_guided & (scores == scores[is_guided].max())
        scores = np.where(is_guided, np.where(best_guided, scores, -1), scores - _AGAINST_LANDMARKS)
    return fits[int(np.argmax(CLEARLY_BETTER * scores >= scores.max()))]
