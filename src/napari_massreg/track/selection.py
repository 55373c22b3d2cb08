"""Choose among starts, and among the models, while the levels are coarse and fits are cheap.

A choice is judged on the next finer level, whose detail none of the candidates has been fitted to.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .agreement import CLEARLY_BETTER, agreement, best_start, score
from .contrast import by_structure, finished_by_structure, shows_two_contrasts
from .data_terms.image import ImageTerm
from .estimate import Estimate
from .ground import ground_level
from .level import Level
from .models import KeptMass, Model, Structure
from .multilevel import Candidate, Fitting, LevelIteration, Multilevel
from .offset import hidden_offset
from .settings import TrackSettings
from .warp import Warper

_LEAST_JACOBIAN = 0.1  # a coarse fit may still fold


def solve(
    multilevel: Multilevel,
    starts: list[Estimate],
    models: Sequence[Model],
    may_hide_offset: bool,
    edge_starts: Callable[[bool], list[Estimate]] | None = None,
) -> Iterator[LevelIteration]:
    """Yield every iteration of a whole registration. ``starts`` come in the order of preference.

    With ``edge_starts``, structure takes the place of the ``models`` if the images have two contrasts.
    """
    pyramid, settings = multilevel.pyramid, multilevel.problem.settings
    coarse, middle, fine = _schedule(
        [grid.cell_count for grid in pyramid.grids], pyramid.grids[0].ndim, settings
    )

    fits = yield from multilevel.fit(
        coarse, [Candidate(each, start, start) for each in models for start in starts]
    )
    level = pyramid.level((middle or fine)[0])
    fits = [best_start(level, [fit for fit in fits if fit.model is each]) for each in models]
    if edge_starts:
        fits = (yield from by_structure(multilevel, coarse, level, fits[0], edge_starts)) or fits
    if middle:
        fits = yield from multilevel.fit(middle, [_checked(level, fit, settings) for fit in fits])

    if len(fits) > 1 and may_hide_offset:
        fits = yield from _with_offset(multilevel, (coarse + middle)[-1], *fits)
    level = pyramid.level(fine[0])
    chosen = _checked(
        level, _best_model(level, fits[0], fits[1], settings) if len(fits) > 1 else fits[0], settings
    )
    if edge_starts and chosen.model.match != "structure" and shows_two_contrasts(level, chosen, settings):
        fresh = Candidate(Structure(), chosen.start, replace(chosen.estimate, precision=None))
        (chosen,) = yield from multilevel.fit((coarse + middle)[-1:], [fresh])
    del level, fits  # they hold images
    if isinstance(chosen.model, Structure):
        yield from finished_by_structure(multilevel, fine, chosen)
    else:
        yield from multilevel.fit(fine, [chosen], is_final=True)


def _schedule(cells: list[int], ndim: int, settings: TrackSettings) -> tuple[list[int], list[int], list[int]]:
    """The levels for all starts, those for the best start of each model, and those for the one that is left.

    The coarser levels of a small image show too little for a choice, so its finest level is fitted twice.
    """
    levels = list(reversed(range(len(cells))))
    for_starts, for_models = settings.start_cells[ndim - 2], settings.model_cells[ndim - 2]
    coarse = [number for number in levels if cells[number] <= for_starts] or levels[:1]
    middle = [number for number in levels[len(coarse) :] if cells[number] <= for_models]
    return coarse, middle, levels[len(coarse + middle) :] or [0]


def _checked(level: Level, fit: Candidate, settings: TrackSettings) -> Candidate:
    """The fit, or its start if that agrees clearly better.

    Shading is all that a faint image's coarse levels show, and it can lead them away from a good start.
    """
    restarted = replace(fit, estimate=fit.start)
    gained = agreement(level, restarted)[0] - agreement(level, fit)[0]
    return replace(restarted if gained > settings.restart_gain else fit, terms=())


def _with_offset(multilevel: Multilevel, number: int, free: Candidate, kept: Candidate) -> Fitting:
    """Fit kept mass again with the offsets that the free map shows, and keep them unless that fits worse.

    Between separate objects, the ground is the offset.
    """

    def offset(term: ImageTerm) -> float:
        if kept.estimate.firmness is not None:
            return ground_level(term.level.template[term.channel])
        return hidden_offset(term, free.estimate)

    offsets = tuple(
        offset(term) if share else 0.0 for term, share in zip(free.terms, free.shares, strict=True)
    )
    if not any(offsets):
        return [free, kept]
    (other,) = yield from multilevel.fit([number], [replace(kept, model=KeptMass(offsets))])
    settings = multilevel.problem.settings
    return [free, kept if _variance_ratio(other, kept, settings) > settings.offset_misfit else other]


def _best_model(level: Level, free: Candidate, kept: Candidate, settings: TrackSettings) -> Candidate:
    """Mass is kept if one gain fits nearly as well as many, and the finer detail bears it out.

    Compression can imitate any change of brightness, but it then moves the detail to the wrong place.
    """
    misfit = _variance_ratio(kept, free, settings)
    if misfit > settings.faint_misfit:
        return free
    (own, own_overlap), (other, other_overlap) = (agreement(level, fit) for fit in (kept, free))
    if score(other, other_overlap) > CLEARLY_BETTER * score(own, own_overlap):
        return free  # the two models may have ended at different starts
    if own > other + settings.visible_compression:
        return kept
    if misfit > settings.shared_misfit or own < settings.kept_agreement * other:
        return free
    shared = _shared_compression(free, kept)
    is_ahead = settings.shared_disagreement * (1 - own) < 1 - other
    if shared > settings.suppressed_compression and not is_ahead:
        return free  # the brightness does not follow the compression, so the kept map has resisted it
    if misfit <= settings.kept_misfit:
        return kept
    is_close = 1 - own <= settings.shared_disagreement * (1 - other)
    return kept if is_close and shared > settings.shared_compression else free


def _variance_ratio(fit: Candidate, other: Candidate, settings: TrackSettings) -> float:
    """The geometric mean, over the textured parts, of one fit's residual variance over another's."""
    logs = []
    for own, its in zip(fit.terms, other.terms, strict=True):
        floor = settings.variance_floor * its.variance
        ratios = (own.local_variance + floor) / (its.local_variance + floor)
        logs.append(np.average(np.log(ratios), weights=its.texture))
    return float(np.exp(np.average(logs, weights=other.shares)))


def _shared_compression(free: Candidate, kept: Candidate) -> float:
    """The share of the kept map's compression that the free one has too: the slope of log V on log V."""
    level, logs = free.terms[0].level, []
    for fit in (free, kept):
        (warp,) = Warper(level, fit.estimate)(fit.estimate.coefficients).warps
        logs.append(np.log(warp.from_nodes(warp.jacobian).clip(_LEAST_JACOBIAN)).ravel())
    term = free.terms[int(free.shares.argmax())]
    edges = term.weights[warp.window] * np.linalg.norm(np.gradient(term.reference(warp.window)), axis=0)
    covariance = np.cov(logs, aweights=edges.ravel() + 1e-100, bias=True)
    return float(covariance[0, 1] / (covariance[1, 1] + 1e-300))
