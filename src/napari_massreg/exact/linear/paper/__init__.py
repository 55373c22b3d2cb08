"""The linear solvers of Wlazło, Feßler, Pinnau, Siedow and Tse, arXiv:1609.04043, section 4.2."""

from .algebraic import AlgebraicMultigridSolver
from .kkt import BlockTriangularSolver

__all__ = ["AlgebraicMultigridSolver", "BlockTriangularSolver"]
