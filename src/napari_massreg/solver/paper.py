"""The names under which the first release documented the paper's solvers."""

from .linear import above_coarsest
from .linear.paper import AlgebraicMultigridSolver, BlockTriangularSolver

__all__ = ["AlgebraicMultigridSolver", "BlockTriangularSolver", "above_coarsest"]
