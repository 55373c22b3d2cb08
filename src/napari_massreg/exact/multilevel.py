"""Solve from coarse to fine, prolonging the displacement and the multiplier: the paper's Algorithm 2."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.pyramid import average_image, coarser_grids
from ..core.spline_image import without_undershoot
from .linear import solver_factory
from .linear.coarse_schur import CoarseSchurCorrection
from .linear.matrix_free import MatrixFreeSolver
from .linear.system import LinearSolver, SolverFactory
from .model.material import Material
from .problem import Problem
from .settings import DEFAULTS, SolverSettings
from .sqp import Iteration, Sqp, StartingPoint, StoppingCriteria
from .transfer import interpolate_cells, resize_displacement


@dataclass(frozen=True)
class LevelIteration:
    """One iteration, and where in the pyramid it took place."""

    level: int
    number: int
    problem: Problem
    iteration: Iteration


def pyramid(grid: Grid, levels: int | None, settings: SolverSettings = DEFAULTS) -> list[Grid]:
    """The grids from the finest down; fewer than ``levels`` if the image is too small."""
    return coarser_grids(grid, levels, settings.coarsest_cells)


def solve(
    grids: list[Grid],
    densities: tuple[np.ndarray, np.ndarray],
    material: Material,
    prevent_folds: bool,
    criteria: StoppingCriteria,
    start: StartingPoint | None = None,
    make_solver: SolverFactory | None = None,
    settings: SolverSettings = DEFAULTS,
) -> Iterator[LevelIteration]:
    """Yield every iteration. ``start`` lives on the coarsest of ``grids``."""
    make_solver = make_solver or solver_factory("fast", not criteria.regularisation, settings)
    start = start or StartingPoint(grids[-1].zeros(grids[-1].ndim), grids[-1].zeros(), settings.first_epsilon)
    for level, grid in reversed(list(enumerate(grids))):
        reference, template = (
            (coarse_image(image, grids[0], grid, settings) for image in densities) if level else densities
        )
        own_settings = settings
        if level and grid.cell_count <= settings.small_grid:
            own_settings = replace(settings, descent_iterations=settings.coarse_descent_iterations)
        pose = partial(Problem, grid, reference, template, material, prevent_folds)
        own_criteria = _coarse_criteria(criteria, reference, densities[0], settings) if level else criteria
        solver = make_solver(grid, material)
        has_slow_modes = isinstance(solver, MatrixFreeSolver) and not criteria.regularisation
        coarse_schur = CoarseSchurCorrection(grid, reference, material, settings) if has_slow_modes else None
        iterations = _solve_level(pose, own_settings, solver, own_criteria, start, coarse_schur)
        for number, (problem, last) in enumerate(iterations, 1):
            yield LevelIteration(level, number, problem, last)
        if level:
            finer = grids[level - 1]
            u = resize_displacement(last.iterate.u, grid, finer, material.interpolation_order)
            start = StartingPoint(u, interpolate_cells(last.multiplier, grid, finer), settings.first_epsilon)


def _solve_level(
    pose: Callable[[SolverSettings], Problem],
    settings: SolverSettings,
    solver: LinearSolver,
    criteria: StoppingCriteria,
    start: StartingPoint,
    coarse_schur: CoarseSchurCorrection | None,
) -> Iterator[tuple[Problem, Iteration]]:
    """Run the SQP. If its shortcuts tangle the grid, spend the remaining iterations on a run without them."""
    problem, folded = pose(settings), []
    for iteration in Sqp(problem, solver, criteria, start, coarse_schur):
        yield problem, iteration
        folded.append(iteration.iterate.folded_cells)
        tangled = folded[-1] > max(settings.tangled_cells, max(folded[:3]) / 2)
        has_time = settings.tangled_after <= len(folded) <= criteria.max_iterations / 2
        if problem.prevent_folds and tangled and has_time and not iteration.stalled:
            break
    else:
        return
    problem = pose(settings.without_shortcuts())
    remaining = replace(criteria, max_iterations=criteria.max_iterations - len(folded))
    for iteration in Sqp(problem, solver, remaining, start, coarse_schur):
        yield problem, iteration


def _coarse_criteria(
    criteria: StoppingCriteria, coarse: np.ndarray, fine: np.ndarray, settings: SolverSettings
) -> StoppingCriteria:
    """Averaging fades small spots, so the regularisation must fade with them."""
    return StoppingCriteria(
        tolerance=max(criteria.tolerance, settings.coarse_tolerance),
        stationarity=settings.coarse_stationarity,
        regularisation=criteria.regularisation * float(np.square(coarse).mean() / np.square(fine).mean()),
        max_iterations=min(criteria.max_iterations, settings.coarse_iterations),
    )


def coarse_image(
    image: np.ndarray, source: Grid, target: Grid, settings: SolverSettings = DEFAULTS
) -> np.ndarray:
    coarse = ndimage.gaussian_filter(average_image(image, source, target), settings.coarse_smoothing)
    return without_undershoot(coarse) if coarse.min() > 0 else coarse
