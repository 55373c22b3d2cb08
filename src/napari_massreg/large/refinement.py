"""Refine the overview's map level by level, each in blocks."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..core.filling import filled
from ..core.grid import Grid
from ..core.noise import smoothing_for_gradients
from ..core.window import Window, tile_shape
from ..deformation import Deformation, affine_of, coefficients_of, folds_in, resized
from ..result import comparison_of
from ..track.blocks.common import CommonSpline
from ..track.blocks.fit import LevelFit
from ..track.blocks.layout import Block, block_around, blocks_of
from ..track.border import Border
from ..track.level import Level
from ..track.problem import Problem
from ..track.regulariser import ORDERS
from ..track.settings import DEFAULTS
from . import limits
from .folder import Outcome
from .inputs import Survey
from .levels import Images
from .multiscale import tile_of
from .overview import Overview, Request
from .probes import adds_detail, probe_places, shared_weights
from .verdict import level_figures
from .work import Work

T = TypeVar("T")

_PROBES = {2: 5, 3: 3}
_MAX_ITERATIONS = 100
_MOST_REGULARISATION = 1e12


def refined(
    work: Work, request: Request, survey: Survey, grids: list[Grid], levels: list[Images], overview: Overview
) -> Generator[None, None, tuple[CommonSpline, Outcome]]:
    """The map at full size, and the `level_figures` of the finest level that was solved, if one was."""
    options, ndim = request.options, len(request.shape)
    figures: dict[str, Any] = {}
    spline = _as_common(work, request, overview.result.deformation)
    comparison = comparison_of(overview.result)
    assert comparison is not None
    places = probe_places(comparison, _PROBES[ndim])
    pixel = grids[0].cell_volume ** (1 / ndim)
    smoothing = options.smoothing
    if smoothing is None:
        smoothing = _chosen_smoothing(levels[0], grids[0], places[-1], list(overview.factors))
    problem = _problem(request, survey, overview, pixel, smoothing)
    model, estimate = overview.solution.fit
    zoom = grids[-1].cell_volume ** (1 / ndim) / pixel
    # A whole solve hands on the weights of a coarse level, which lack the finest one's added stiffness.
    precision = estimate.precision / zoom ** (ndim + 2.0 - 2 * np.array(ORDERS)) / DEFAULTS.stiffness
    turn = estimate.motion[:-1, :-1] if problem.border.is_open else np.eye(ndim)
    for number in reversed(range(len(grids) - 1)):
        grid = Grid(grids[number].shape, tuple(step / pixel for step in grids[number].spacing))
        ratio = (grid.cell_count / grids[0].cell_count) ** (1 / ndim)
        sigma = max(DEFAULTS.coarse_smoothing, smoothing * ratio) if number else smoothing
        floor, cost = options.floor or 0.0, work.costs.solve * grid.cell_count
        fit = LevelFit(
            grid, levels[number], overview.factors, floor, sigma, problem, model, spline, turn, precision
        )
        intervals = (
            Level(grid, [], [], (None, None), 0, True).lattice(DEFAULTS.knot_spacing[ndim - 2]).intervals
        )
        work.record = replace(work.record, level=number, iteration=0, shape=grid.shape)
        size = limits.per_channel(limits.LIMITS.probe, ndim, 1)
        small = [block_around(place, grid.shape, intervals, size) for place in places]
        probes = [
            each for each in (yield from work.stage(f"probes-{number}", fit, small, 0))() if "noise" in each
        ]
        if probes and not any(adds_detail(each, grid, grids[number + 1], sigma) for each in probes):
            work.done += cost
            continue
        shared = (
            shared_weights(probes)
            if probes
            else {"precision": precision * DEFAULTS.stiffness, "noise": np.inf}
        )
        fit = replace(fit, precision=np.asarray(shared["precision"]), noise=float(shared["noise"]))
        size = limits.per_channel(limits.LIMITS.block, ndim, request.channels)
        blocks = blocks_of(grid.shape, intervals, size, limits.LIMITS.overlap[ndim])
        spline, figures = yield from _solved_level(work, fit, blocks, number, request, pixel)
        precision = shared["precision"] / DEFAULTS.stiffness
        if probes:
            figures |= {
                "alpha": 2 * shared["strength"] / options.mu,
                "curvature": shared["curvature"] * pixel,
            }
    return spline, figures | {"smoothing": smoothing}


def _solved_level(
    work: Work, fit: LevelFit, blocks: list[Block], number: int, request: Request, pixel: float
) -> Generator[None, None, tuple[CommonSpline, dict[str, Any]]]:
    outcomes = yield from _counted(
        work, work.stage(f"blocks-{number}", fit, blocks, work.costs.solve * fit.grid.cell_count)
    )
    spline = replace(fit.start, path=work.folder.scratch / "splines" / f"{number}.npy")
    for _ in spline.merge(
        blocks[0].intervals, zip(blocks, (each["coefficients"] for each in outcomes()), strict=True)
    ):
        yield
    figures = level_figures(spline, blocks, outcomes())
    figures["energy"] *= request.options.mu * pixel**fit.grid.ndim
    work.record = replace(work.record, residual=figures["residual"], energy=figures["energy"])
    deformation = spline.deformation()  # now, since a step's result may outlive the file
    work.history, work.deformation = (*work.history, work.record), lambda: deformation
    return spline, figures


def _counted(work: Work, stage: Generator[None, None, T]) -> Generator[None, None, T]:
    """A stage, in which each step counts as an iteration."""
    while True:
        try:
            next(stage)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        work.record = replace(work.record, iteration=work.record.iteration + 1)
        yield


def _as_common(work: Work, request: Request, deformation: Deformation) -> CommonSpline:
    full, path = (
        resized(deformation, request.shape, request.spacing),
        work.folder.scratch / "splines" / "start.npy",
    )
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    np.save(path, np.asarray(coefficients_of(full)))
    return CommonSpline(path, request.shape, request.spacing, str(request.options.boundary), affine_of(full))


def _chosen_smoothing(images: Images, grid: Grid, place: np.ndarray, channels: list[int]) -> float:
    """As for a whole image, from the template around a place with texture."""
    sides = np.array(tile_shape(grid.shape, limits.LIMITS.tile[grid.ndim]))
    start = np.round(place * grid.shape - sides / 2).clip(0, grid.shape - sides)
    masses, share = images[1].read(Window.between(start, start + sides, grid.shape))
    seen, least = None if share is None else share > 0, DEFAULTS.least_smoothing
    if seen is not None and not seen.any():
        return least
    bounds = DEFAULTS.noise_share, least, DEFAULTS.most_smoothing[grid.ndim - 2]
    return min(smoothing_for_gradients(filled(masses[channel], seen), seen, *bounds) for channel in channels)


def _problem(request: Request, survey: Survey, overview: Overview, pixel: float, smoothing: float) -> Problem:
    options, centre = request.options, (np.array(request.shape) - 1) / 2
    # α is meant for densities that peak at 1, and these peak higher, as binning has lowered the overview's.
    peak = np.mean([max(survey.peaks[:, channel] * both) for channel, both in overview.factors.items()])
    peak /= 1 - (options.floor or 0.0)
    points, to_solver = request.landmarks, np.divide(request.spacing, pixel)
    faintness = smoothing - DEFAULTS.least_smoothing if options.smoothing is None else 0.0
    return Problem(
        Border(str(options.boundary)),
        options.lam / options.mu,
        None
        if options.alpha is None
        else min(options.alpha * options.mu / 2, _MOST_REGULARISATION) * peak**2,
        None if options.curvature is None else options.curvature / pixel,
        points and ((points[0] - centre) * to_solver, (points[1] - centre) * to_solver),
        options.prevent_folds,
        options.tolerance,
        options.max_iterations or _MAX_ITERATIONS,
        shortest_wavelength=DEFAULTS.wavelength_per_smoothing * faintness,
    )


@dataclass(frozen=True)
class _FindFolds:
    """The job that counts a window's folded cells."""

    spline: CommonSpline

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        return {"count": len(folds_in(self.spline.deformation(), window.slices))}


def unfolded(work: Work, spline: CommonSpline, prevents_folds: bool) -> Generator[None, None, bool]:
    """Search the map for folds, and smooth them away if it ``prevents_folds``. True if any is left."""
    windows, counts = Window.tiles(spline.shape, tile_of(spline.shape, 1)), {}
    yield from work.stream(
        _FindFolds(spline), windows, lambda w, found: counts.update({w: found["count"]}), 0
    )
    folded = [window for window in windows if counts[window]]
    if not prevents_folds:
        return bool(folded)
    # Smoothing acts on the cells around a window too, so these are searched as well.
    reach = 3 * np.ceil(np.divide(spline.shape, spline.intervals))
    for window in folded:
        spline.unfold(window.grown(reach, spline.shape))
        yield
    deformation = spline.deformation()
    return any(len(folds_in(deformation, each.grown(4 * reach, spline.shape).slices)) for each in folded)
