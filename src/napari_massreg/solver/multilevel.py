"""Solve from coarse to fine, carrying the displacement and the multiplier upwards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..model.elasticity import Material
from ..model.grid import Grid
from ..model.spline import without_undershoot
from .direct import DirectSolver, factorisation_flops
from .matrix_free import MatrixFreeSolver
from .problem import Problem
from .sqp import Goal, Iteration, Sqp
from .subproblem import LinearSolver
from .transfer import average_image, interpolate_cells, resize_displacement

SolverFactory = Callable[[Grid, Material], LinearSolver]

_COARSEST_CELLS = 10  # along an axis, unless the user asks for more levels
_DIRECT_FLOPS = 1.5e8
_COARSE_SMOOTHING = 0.7
_COARSE_TOLERANCE = 1e-2
_FIRST_STABILISATION, _LATER_STABILISATION = 0.1, 1e-3


@dataclass(frozen=True)
class Start:
    u: np.ndarray
    multiplier: np.ndarray


@dataclass(frozen=True)
class Stage:
    """One iteration, and where in the pyramid it took place."""

    level: int
    number: int
    problem: Problem
    iteration: Iteration


def fastest_solver(grid: Grid, material: Material) -> LinearSolver:
    direct = factorisation_flops(grid) <= _DIRECT_FLOPS
    return DirectSolver(grid, material) if direct else MatrixFreeSolver(grid, material)


def pyramid(grid: Grid, levels: int | None) -> list[Grid]:
    """The grids from the finest down; fewer than ``levels`` if the image is too small."""
    grids = [grid]
    for least in (_COARSEST_CELLS, 4) if levels else (_COARSEST_CELLS,):
        while len(grids) != levels and (coarser := grids[-1].coarsened(least)).shape != grids[-1].shape:
            grids.append(coarser)
    return grids


def solve(
    grids: list[Grid],
    densities: tuple[np.ndarray, np.ndarray],
    material: Material,
    prevent_folds: bool,
    goal: Goal,
    start: Start | None = None,
    make_solver: SolverFactory = fastest_solver,
) -> Iterator[Stage]:
    """Yield every iteration. ``start`` lives on the coarsest of ``grids``."""
    epsilon = _LATER_STABILISATION if start else _FIRST_STABILISATION
    u, multiplier = (
        (start.u, start.multiplier) if start else (grids[-1].zeros(grids[-1].ndim), grids[-1].zeros())
    )
    for level, grid in reversed(list(enumerate(grids))):
        reference, template = (
            (_coarse_image(image, grids[0], grid) for image in densities) if level else densities
        )
        problem = Problem(grid, reference, template, material, prevent_folds)
        own = replace(goal, tolerance=max(goal.tolerance, _COARSE_TOLERANCE), settled=0.02) if level else goal
        for number, last in enumerate(
            Sqp(problem, make_solver(grid, material), own, u, multiplier, epsilon), 1
        ):
            yield Stage(level, number, problem, last)
        if level:
            u = resize_displacement(last.point.match.u, grid, grids[level - 1])
            multiplier = interpolate_cells(last.multiplier, grid, grids[level - 1])
            epsilon = _LATER_STABILISATION


def _coarse_image(image: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    return without_undershoot(
        ndimage.gaussian_filter(average_image(image, source, target), _COARSE_SMOOTHING)
    )
