"""Solve from coarse to fine, carrying the displacement and the multiplier upwards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..model.elasticity import Material
from ..model.grid import Grid
from ..model.spline import without_undershoot
from .direct import DirectSolver, factorisation_flops
from .matrix_free import MatrixFreeSolver
from .problem import Problem
from .seepage import Seepage
from .sqp import Goal, Iteration, Sqp, State
from .subproblem import LinearSolver
from .transfer import average_image, interpolate_cells, resize_displacement

SolverFactory = Callable[[Grid, Material], LinearSolver]

_COARSEST_CELLS = 10  # along an axis, unless the user asks for more levels
_DIRECT_FLOPS = 1.5e8
_COARSE_SMOOTHING = 0.8
_COARSE_TOLERANCE, _COARSE_SETTLED, _COARSE_ITERATIONS = 0.1, 0.01, 30
_SOFTNESS = 0.15  # at the start of each level


@dataclass(frozen=True)
class Stage:
    """One iteration, and where in the pyramid it took place."""

    level: int
    number: int
    problem: Problem
    iteration: Iteration


def fastest_solver(grid: Grid, material: Material) -> LinearSolver:
    # A large λ slows the iterative solver alone.
    direct = factorisation_flops(grid) <= _DIRECT_FLOPS * min(1 + material.lam / 10, 6)
    return DirectSolver(grid, material) if direct else MatrixFreeSolver(grid, material)


def pyramid(grid: Grid, levels: int | None) -> list[Grid]:
    """The grids from the finest down; fewer than ``levels`` if the image is too small."""
    grids = [grid]
    for least in (_COARSEST_CELLS, 4) if levels else (_COARSEST_CELLS,):
        while len(grids) != levels and (coarser := grids[-1].coarsened(least)).shape != grids[-1].shape:
            grids.append(coarser)
    return grids


def without_multiplier(u: np.ndarray, source: Grid, target: Grid) -> State:
    return State(resize_displacement(u, source, target), target.zeros(), _SOFTNESS)


def solve(
    grids: list[Grid],
    densities: tuple[np.ndarray, np.ndarray],
    material: Material,
    prevent_folds: bool,
    goal: Goal,
    start: State | None = None,
    make_solver: SolverFactory = fastest_solver,
) -> Iterator[Stage]:
    """Yield every iteration. ``start`` lives on the coarsest of ``grids``."""
    state = start or State(grids[-1].zeros(grids[-1].ndim), grids[-1].zeros(), _SOFTNESS)
    for level, grid in reversed(list(enumerate(grids))):
        reference, template = (
            (coarse_image(image, grids[0], grid) for image in densities) if level else densities
        )
        problem = Problem(grid, reference, template, material, prevent_folds)
        own_goal = _rough(goal, reference, densities[0]) if level else goal
        solver = make_solver(grid, material)
        has_slow_modes = isinstance(solver, MatrixFreeSolver) and not goal.regularisation
        seepage = Seepage(grid, reference, material) if has_slow_modes else None
        for number, last in enumerate(Sqp(problem, solver, own_goal, state, seepage), 1):
            yield Stage(level, number, problem, last)
        if level:
            u = resize_displacement(last.point.match.u, grid, grids[level - 1], material.interpolation_order)
            state = State(u, interpolate_cells(last.multiplier, grid, grids[level - 1]), _SOFTNESS)


def _rough(goal: Goal, coarse: np.ndarray, fine: np.ndarray) -> Goal:
    """A coarse level's goal. Averaging fades small spots, so the regularisation must fade with them."""
    return Goal(
        tolerance=max(goal.tolerance, _COARSE_TOLERANCE),
        settled=_COARSE_SETTLED,
        regularisation=goal.regularisation * float(np.square(coarse).mean() / np.square(fine).mean()),
        max_iterations=min(goal.max_iterations, _COARSE_ITERATIONS),
    )


def coarse_image(image: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    coarse = ndimage.gaussian_filter(average_image(image, source, target), _COARSE_SMOOTHING)
    return without_undershoot(coarse) if coarse.min() > 0 else coarse
