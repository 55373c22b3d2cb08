"""The names under which the first release documented the paper's solvers."""

from ..exact.linear import above_coarsest
from ..exact.linear.paper import AlgebraicMultigridSolver, BlockTriangularSolver

__all__ = ["AlgebraicMultigridSolver", "BlockTriangularSolver", "above_coarsest"]
