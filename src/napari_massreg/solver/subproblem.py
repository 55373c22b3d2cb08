"""The linear system of one SQP iteration.

    [ W    (ΠB)ᵀ ] [δu]   [ force ]
    [ ΠB    −εI  ] [δp] = [ −c    ]       W = A + CᵀC + damping

C holds the fold penalty's rows, and the damping weighs the step's length at the cell centres.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..model.elasticity import Material
from ..model.grid import Grid
from ..model.stencil import CellOperator, SparseRows
from .seepage import Seepage


@dataclass(frozen=True)
class Subproblem:
    grid: Grid
    material: Material
    jacobian: CellOperator  # B
    share: np.ndarray  # ρ_R / Σρ_R, which defines Π
    thin_simplices: SparseRows  # C
    damping: np.ndarray
    stabilisation: np.ndarray  # ε, for each cell
    force: np.ndarray
    mismatch: np.ndarray  # c
    energy_accuracy: float = math.inf  # a descent step may fall this far short of the model's minimum
    seepage: Seepage | None = None  # only for the matrix-free solver; a descent step adds its penalty to W
    feasibility: bool = False  # the step is only to remove the mismatch, so ε may be tiny


@dataclass(frozen=True)
class Direction:
    u: np.ndarray
    multiplier: np.ndarray
    iterations: int


class LinearSolver(Protocol):
    def solve(self, system: Subproblem, forcing: float) -> Direction:
        """Solve until the residual is ``forcing`` times the mismatch."""
