"""Continuation in the floor, for pairs on which a level stays folded.

Mass that must pass through black crushes or swells cells thirtyfold. A constant added to both densities, the
lift, makes that mild. All levels are solved again with the whole lift, and the finest then takes it away in
stages, the last of which is the problem that was asked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.grid import Grid
from .linear.coarse_schur import CoarseSchurCorrection
from .linear.matrix_free import MatrixFreeSolver
from .linear.system import LinearSolver
from .model.constraint import MassConstraint
from .model.material import Material
from .problem import Problem
from .settings import SolverSettings
from .sqp import Iteration, Sqp, StartingPoint, StoppingCriteria


@dataclass(frozen=True)
class Level:
    """The problem that was asked on one grid, and how it is to be solved."""

    grid: Grid
    reference: np.ndarray
    template: np.ndarray
    material: Material
    prevent_folds: bool
    solver: LinearSolver
    criteria: StoppingCriteria
    settings: SolverSettings

    def sqp(self, start: StartingPoint, lift: float = 0.0) -> Sqp:
        images = self.reference + lift, self.template + lift
        problem = Problem(self.grid, *images, self.material, self.prevent_folds, self.settings)
        return Sqp(problem, self.solver, self.criteria, start, self.coarse_schur(lift))

    def constraint(self, lift: float = 0.0) -> MassConstraint:
        return MassConstraint(self.grid, self.reference + lift, self.template + lift)

    def coarse_schur(self, lift: float) -> CoarseSchurCorrection | None:
        if self.criteria.regularisation or not isinstance(self.solver, MatrixFreeSolver):
            return None
        return CoarseSchurCorrection(self.grid, self.reference + lift, self.material, self.settings)


def struggles(level: Level, residuals: list[float], last: Iteration) -> bool:
    """Whether folds are very many, or last with a large c, while iterations are left to try again."""
    settings = level.settings
    if level.criteria.regularisation or not level.prevent_folds or last.stalled:
        return False
    (count, share), folds = settings.tangled_folds, last.iterate.folded_cells
    jammed = folds > 0 and min(residuals) > settings.tangled_residual / len(residuals)
    tangled = jammed or folds > count + share * level.grid.cell_count
    return tangled and len(residuals) <= level.criteria.max_iterations / 2


def lifted_iterations(level: Level, start: StartingPoint, finest: bool) -> Iterator[Iteration]:
    """One level's iterations under the lift. Their residuals are those of the problem that was asked."""
    settings, asked = level.settings, level.constraint()

    def unlifted(iteration: Iteration) -> Iteration:
        iterate = replace(iteration.iterate, constraint=asked.evaluate(iteration.iterate.u))
        return replace(iteration, iterate=iterate, converged=False, stalled=False)

    sqp = level.sqp(start, settings.lifts[0])
    if not finest:
        yield from map(unlifted, sqp)
        return
    for lift in (*settings.lifts[1:], 0.0):
        yield unlifted(sqp.step())
        sqp.change_constraint(level.constraint(lift), level.coarse_schur(lift))
    yield from sqp
