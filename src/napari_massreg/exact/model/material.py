"""The tissue's material, and the matrix A of its energy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...core.grid import Grid
from ...options import Options
from .curvature import Curvature
from .elasticity import Elasticity
from .energy import EnergyTerm


@dataclass(frozen=True)
class Material:
    lam: float = 0.0  # λ/μ
    curvature: float = 0.0  # ℓ, in the units of the spacing
    shear: float = 1.0  # the weight of L in A; only the matrix of a damped step has more

    def terms(self, grid: Grid) -> list[EnergyTerm]:
        """The terms of ½·uᵀAu. The first is the paper's energy S."""
        elasticity = Elasticity(grid, self.lam)
        return [elasticity, Curvature(grid, self.curvature)] if self.curvature else [elasticity]

    def stiffness(self, grid: Grid) -> float:
        """Against a ripple one cell wide, relative to a material without λ and curvature."""
        return 1 + self.lam / 2 + 4 * (self.curvature / min(grid.spacing)) ** 2

    @property
    def interpolation_order(self) -> int:
        """Between grids. The kinks of linear interpolation would cost curvature energy."""
        return 4 if self.curvature else 2


class StiffnessMatrix:
    """A, the sum of the material's Hessians, applied without assembly in one precision."""

    def __init__(self, grid: Grid, material: Material, dtype: DTypeLike = np.float64) -> None:
        self._elasticity = Elasticity(grid, material.lam, dtype, material.shear)
        length = material.curvature / material.shear**0.5  # its moments pass through the weighted L
        self._shear, self._curvature = material.shear, Curvature(grid, length, dtype) if length else None

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        sheared = u
        if self._curvature:  # both terms end in L, so one pass serves them
            sheared = self._curvature.moments(u)
            sheared += u
        self._elasticity.apply_parts(sheared, u, out)

    def row_sum_bound(self, solenoidal: bool = False) -> np.ndarray:
        """An upper bound of the absolute row sums, for each component; if ``solenoidal``, without div u."""
        bending = self._shear * self._curvature.row_sum_bound() if self._curvature else 0
        return self._elasticity.row_sum_bound(solenoidal) + bending


def material_of(options: Options) -> Material:
    return Material(options.lam / options.mu, options.curvature or 0.0)
