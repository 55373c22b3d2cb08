"""The linear system of one SQP iteration: eq. (14), stabilised.

    [ W    (ΠB)ᵀ ] [δu]   [ force ]
    [ ΠB    −ε   ] [δp] = [ −c    ]       W = A + CᵀC

C is the Jacobian of the penalties.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.grid import Grid
from ..model.material import Material
from ..model.stencil import CellOperator, SparseRows
from .coarse_schur import CoarseSchurCorrection


@dataclass(frozen=True)
class KKTSystem:
    grid: Grid
    material: Material
    jacobian: CellOperator  # B
    weights: np.ndarray  # ρ_R / Σρ_R, which defines Π
    penalty_jacobian: SparseRows  # C
    epsilon: np.ndarray  # for each cell
    force: np.ndarray
    residual: np.ndarray  # c
    energy_accuracy: float = math.inf  # a descent step may fall this far short of the model's minimum
    # Only for the matrix-free solver; a descent step adds its penalty to W.
    coarse_schur: CoarseSchurCorrection | None = None
    feasibility: bool = False  # the step is only to remove c, so ε may be tiny
    most_iterations: int = 1000  # of the matrix-free solver
    tolerance: float = 0.0  # a feasibility step may leave this much of c in every cell


@dataclass(frozen=True)
class Direction:
    u: np.ndarray
    multiplier: np.ndarray
    iterations: int


class LinearSolver(Protocol):
    def solve(self, system: KKTSystem, forcing: float) -> Direction:
        """Solve until the residual has fallen by the factor ``forcing``."""


SolverFactory = Callable[[Grid, Material], LinearSolver]
