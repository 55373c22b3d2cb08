"""What the solver asks of a term of the energy, and the two forms that a term takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from .cells import DeformedCells
from .stencil import SparseRows


class Expansion(Protocol):
    """A term to second order around one displacement, per unit of μ and of cell volume."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...

    def hessian_product(self, v: np.ndarray) -> np.ndarray:
        """The product with the Hessian, or with a positive semidefinite stand-in."""


class EnergyTerm(Protocol):
    def at(self, cells: DeformedCells) -> Expansion: ...


class QuadraticExpansion:
    """½·uᵀMu, where ``apply(v, out)`` writes Mv; eq. (34) and (35)."""

    def __init__(self, apply: Callable[[np.ndarray, np.ndarray], None], u: np.ndarray) -> None:
        self._apply = apply
        self.gradient = self.hessian_product(u)
        self.value = 0.5 * float(np.vdot(u, self.gradient))

    def hessian_product(self, v: np.ndarray) -> np.ndarray:
        out = np.zeros(v.shape)
        self._apply(v, out)
        return out


class LeastSquaresExpansion(ABC):
    """½‖r‖², where each residual depends on one cell's stencil. The Hessian is Gauss-Newton's.

    The linear solvers take the rows of all such terms, so a new one needs no change to them.
    """

    def __init__(self, residuals: np.ndarray, cells: np.ndarray) -> None:
        self.residuals, self.cells = residuals, cells
        self.value = 0.5 * float(residuals @ residuals)

    @property
    @abstractmethod
    def jacobian(self) -> SparseRows: ...

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._transposed(self.residuals.astype(np.float32))

    def hessian_product(self, v: np.ndarray) -> np.ndarray:
        change = np.empty(len(self.residuals), np.float32)
        self.jacobian.apply(v.astype(np.float32), change)
        return self._transposed(change)

    def _transposed(self, rows: np.ndarray) -> np.ndarray:
        grid = self.jacobian.grid
        out = grid.zeros(grid.ndim, dtype=np.float32)
        self.jacobian.add_transposed(rows, out)
        return out
