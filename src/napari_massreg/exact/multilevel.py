"""Solve from coarse to fine, prolonging the displacement and the multiplier: the paper's Algorithm 2."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.pyramid import average_image, coarser_grids
from ..core.spline_image import without_undershoot
from .continuation import Level, lifted_iterations, struggles
from .linear import solver_factory
from .linear.system import SolverFactory
from .model.material import Material
from .settings import DEFAULTS, SolverSettings
from .sqp import Iteration, StartingPoint, StoppingCriteria
from .transfer import interpolate_cells, resize_displacement


@dataclass(frozen=True)
class LevelIteration:
    """One iteration, and where in the pyramid it took place."""

    level: int
    number: int
    grid: Grid
    iteration: Iteration
    lifted: bool  # of the second attempt, by continuation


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

    def posed(level: int) -> Level:
        grid, (reference, template), own_criteria = grids[level], densities, criteria
        if level:
            reference, template = (coarse_image(image, grids[0], grid, settings) for image in densities)
            own_criteria = _coarse_criteria(criteria, reference, densities[0], settings)
        solver = make_solver(grid, material)
        return Level(grid, reference, template, material, prevent_folds, solver, own_criteria, settings)

    counts = [0] * len(grids)

    def attempt(start: StartingPoint, lifted: bool) -> Generator[LevelIteration, None, bool]:
        """Whether it came to an end, rather than being given up."""
        for level, grid in reversed(list(enumerate(grids))):
            own, residuals = posed(level), []
            iterations = lifted_iterations(own, start, finest=not level) if lifted else own.sqp(start)
            for last in islice(iterations, criteria.max_iterations - (0 if level else counts[0])):
                counts[level] += 1
                yield LevelIteration(level, counts[level], grid, last, lifted)
                residuals.append(last.iterate.residual)
                if not lifted and struggles(own, residuals, last):
                    return False
            if level:
                finer = grids[level - 1]
                u = resize_displacement(last.iterate.u, grid, finer, material.interpolation_order)
                multiplier = interpolate_cells(last.multiplier, grid, finer)
                start = StartingPoint(u, multiplier, settings.first_epsilon)
        return True

    if not (yield from attempt(start, lifted=False)):
        yield from attempt(start, lifted=True)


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
