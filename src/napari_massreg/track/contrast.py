"""The choices for two contrasts: whether the images have them, and how much motion their edges bear out."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..core.structure import edge_agreement, reversed_share, structure
from .agreement import agreement, best_start, score
from .estimate import Estimate
from .level import Level
from .models import Structure
from .multilevel import Candidate, Fitting, LevelIteration, Multilevel
from .settings import TrackSettings
from .warp import Warper


def by_structure(
    multilevel: Multilevel,
    coarse: list[int],
    level: Level,
    bright: Candidate,
    edge_starts: Callable[[bool], list[Estimate]],
) -> Fitting:
    """The fit of structure if the images have two contrasts, and else none. ``bright`` is that of brightness.

    They have if the edges correlate better on ``level`` than the brightness does, and if brightness
    misleads: its fit leaves the edges apart, or some aligned edges run opposite ways.
    The tests before the fit only spare most pairs of one contrast the work. ``edge_starts`` is told whether
    to search for turns.
    """
    settings = multilevel.problem.settings

    def is_inverted(on: Level, estimate: Estimate, least: float = settings.inverted) -> bool:
        (warp,) = Warper(on, estimate)(estimate.coefficients).warps
        seen = warp.overlap()
        found = [edge_agreement(each, warp.intensity(k).image, seen) for k, each in enumerate(on.reference)]
        same, opposite = np.average(found, axis=0, weights=bright.shares)
        return bool(opposite > least * (same + opposite))

    def of_edges(estimate: Estimate) -> float:
        return score(*agreement(level, replace(bright, model=Structure(), estimate=estimate)))

    correlation, overlap = agreement(level, bright)
    if correlation > settings.one_contrast and not is_inverted(level, bright.estimate):
        return []
    is_turned = not np.allclose(bright.start.motion[:-1, :-1], np.eye(level.grid.ndim))
    starts = edge_starts(is_turned or correlation < settings.aligned)
    beyond = max(of_edges(bright.estimate) + settings.edge_gain, settings.clear_edges)
    is_misled = any(of_edges(start) > beyond for start in starts)
    coarser = multilevel.pyramid.level(coarse[-1])
    least = settings.inverted_at_start if correlation > settings.aligned else settings.inverted
    if is_misled or any(is_inverted(coarser, start, least) for start in starts):
        fits = yield from multilevel.fit(coarse, [Candidate(Structure(), start, start) for start in starts])
        fit = best_start(level, fits)
        if is_misled and of_edges(fit.start) > score(*agreement(level, replace(bright, estimate=fit.start))):
            return [fit]
        if of_edges(fit.estimate) > score(correlation, overlap) and is_inverted(level, fit.estimate):
            return [fit]
    multilevel.pyramid.edges.forget()
    return []


def shows_two_contrasts(level: Level, bright: Candidate, settings: TrackSettings) -> bool:
    """Whether a fit of brightness, though it has nearly aligned the images, shows that they have two."""
    if _reversed(level, bright) > settings.reversed:
        return agreement(level, bright)[0] > settings.aligned  # or shading may be all that is reversed
    return not bright.model.keeps_mass and _parts_edges(level, bright, settings)


def _parts_edges(level: Level, bright: Candidate, settings: TrackSettings) -> bool:
    """Whether the edges meet better under the fit's mean shift than under the fit.

    Where a tracer fills one side of a wall, a deformation imitates that, and moves the wall's edges.
    """
    estimate, image = bright.estimate, level.reference[int(bright.shares.argmax())]
    weights = (
        estimate.lattice.sampled(image.shape).adjoint(np.square(np.gradient(image)).sum(axis=0)) + 1e-100
    )
    u = estimate.coefficients.reshape(image.ndim, -1)
    mean = np.average(u, axis=1, weights=weights.ravel())[:, None]
    if (
        np.average(np.linalg.norm(u - mean, axis=0), weights=weights.ravel())
        > settings.imitated * level.pixel
    ):
        return False
    shift = replace(estimate, coefficients=(mean + 0 * u).reshape(estimate.coefficients.shape))
    own, shifted = (_odds(level, replace(bright, estimate=each), settings) for each in (estimate, shift))
    return shifted > max(settings.rigid_odds * own, settings.clear_odds)


def _odds(level: Level, fit: Candidate, settings: TrackSettings) -> float:
    correlation = agreement(level, replace(fit, model=Structure()))[0]
    return correlation / (1 + settings.edge_bias - correlation)


def _reversed(level: Level, fit: Candidate) -> float:
    (warp,) = Warper(level, fit.estimate)(fit.estimate.coefficients).warps
    seen = warp.overlap()
    found = [
        reversed_share(each, warp.intensity(k).image, seen, level.smoothing)
        for k, each in enumerate(level.reference)
    ]
    return float(np.average(found, weights=fit.shares))


def finished_by_structure(
    multilevel: Multilevel, levels: list[int], fit: Candidate
) -> Iterator[LevelIteration]:
    """Take a fit of structure through the last ``levels``, unless the edges show no deformation."""
    is_negative = _reversed(multilevel.pyramid.level(levels[0]), fit) > multilevel.problem.settings.negative
    fit = replace(fit, model=Structure(is_negative=is_negative))
    near = Structure(is_near=True, is_negative=is_negative)
    if nearer := (yield from _nearer_fit(multilevel, fit, near)):
        fit, levels = nearer[0], [number for number in levels if number < _judged_level(multilevel)] or [0]
    (fit,) = yield from multilevel.fit(levels[:-1], [fit])
    yield from multilevel.fit(
        levels[-1:], [replace(fit, model=_finest_model(fit, near), terms=())], is_final=True
    )


def _finest_model(fit: Candidate, near: Structure) -> Structure:
    """A rigid fit does without the signed gain, which edges without a counterpart draw furthest."""
    return Structure() if fit.freedom and not near.is_negative else near


def _judged_level(multilevel: Multilevel) -> int:
    counts = [grid.cell_count for grid in multilevel.pyramid.grids]
    return min(sum(count > multilevel.problem.settings.rigid_cells for count in counts), len(counts) - 1)


def _nearer_fit(multilevel: Multilevel, fit: Candidate, near: Structure) -> Fitting:
    """The least motion that the edges ask for, unless it is ``fit``: none, a shift, a turn or a spline.

    An edge without a counterpart, as where a tracer arrives, draws a map towards any other edge. A true
    deformation shows in the edges that have one: they nearly meet, and a fit from there makes them meet.
    Fits are compared by the odds of the edges' correlation. The fewer edges there are, and the more of
    them lack a counterpart, the more of a gain may be chance.
    """
    problem, pyramid, number = multilevel.problem, multilevel.pyramid, _judged_level(multilevel)
    settings, is_open = problem.settings, problem.border.is_open
    if problem.landmarks or problem.regularisation:
        return []

    def odds(each: Candidate) -> float:
        return _odds(pyramid.level(number), replace(each, shares=fit.shares), settings)

    def fitted(each: Candidate, freedom: str | None) -> Fitting:
        each = replace(each, freedom=freedom)
        return multilevel.fit([number], [replace(each, model=_finest_model(each, near))], is_strict=True)

    start = Estimate(fit.start.lattice, fit.start.lattice.zeros(), fit.start.motion)
    rigid = [Candidate(Structure(), start, start, freedom="none")]
    if is_open:
        coarser = range(len(pyramid.grids) - 1, number, -1)
        few = [
            k for k in coarser if pyramid.grids[k].cell_count > settings.start_cells[start.lattice.ndim - 2]
        ]
        (shifted,) = yield from multilevel.fit(few, [replace(rigid[0], freedom="shift")])
        rigid = [replace(rigid[0], estimate=replace(start, motion=np.eye(len(start.motion))))]
        rigid += yield from fitted(shifted, "shift")
        rigid += yield from fitted(rigid[-1], "rigid")
    found = np.array([odds(each) for each in rigid])
    has_gained = odds(fit) > found.max()
    if has_gained and found.max() < settings.clear_odds:
        return []
    (bent,) = yield from fitted(
        replace(rigid[-1], estimate=replace(rigid[-1].estimate, precision=None)), None
    )
    across = _edges_across(pyramid.level(number).edges.reference[int(fit.shares.argmax())])
    chance = 1 + settings.chance_edges / (across * (1 + found.max()))
    if odds(bent) > chance * found.max():
        return [] if has_gained else [bent]
    found[2:] *= min(settings.rigid_odds / chance, 1)  # a round body turns as easily as it bends
    return [rigid[int(np.argmax(settings.rigid_odds * found >= found.max()))]]


def _edges_across(edges: np.ndarray) -> float:
    """About how many independent pieces an image of edges has along one axis."""
    detail = structure(edges, np.ones(edges.shape))
    squares = np.square(detail)
    roughness = sum(np.square(np.diff(detail, axis=k)).sum() for k in range(edges.ndim)) / squares.sum()
    return float((squares.sum() ** 2 / np.square(squares).sum()) ** (1 / edges.ndim) * np.sqrt(roughness))
