"""The linear solvers of Wlazło, Feßler, Pinnau, Siedow and Tse, arXiv:1609.04043: the measured baseline."""

from functools import cache

from ...model.elasticity import Material
from ...model.grid import Grid
from ..direct import DirectSolver
from ..multilevel import SolverFactory, fastest_solver
from .algebraic import AlgebraicMultigridSolver
from .kkt import BlockTriangularSolver

__all__ = ["AlgebraicMultigridSolver", "BlockTriangularSolver", "above_coarsest"]


def above_coarsest(make_solver: SolverFactory) -> SolverFactory:
    """Solve directly on the same small grids as the default does, and by ``make_solver`` elsewhere."""
    return lambda grid, material: (DirectSolver if _is_small(grid, material) else make_solver)(grid, material)


@cache
def _is_small(grid: Grid, material: Material) -> bool:
    return isinstance(fastest_solver(grid, material), DirectSolver)
