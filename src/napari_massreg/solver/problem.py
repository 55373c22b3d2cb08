"""The registration problem on one grid, and what is known about it at one displacement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.constraint import MassConstraint, Match
from ..model.elasticity import Elasticity, Material
from ..model.folds import FoldPenalty
from ..model.grid import Grid

_FOLD_STIFFNESS = 30.0  # κ
_DARKEST = 0.1  # the penalty is stiffer in dark cells, which the constraint holds least, down to this density


@dataclass(frozen=True)
class Point:
    match: Match
    penalty: FoldPenalty
    elastic_force: np.ndarray  # Au

    @cached_property
    def energy(self) -> float:
        return 0.5 * float(np.vdot(self.match.u, self.elastic_force))

    @cached_property
    def residual(self) -> float:
        return float(abs(self.match.mismatch).max())

    @cached_property
    def squared_mismatch(self) -> float:
        return float(np.vdot(self.match.mismatch, self.match.mismatch))

    @cached_property
    def folded(self) -> np.ndarray:
        # The margin keeps the verdict from depending on how a determinant is rounded.
        return self.match.smallest <= 1e-9

    @cached_property
    def folded_cells(self) -> int:
        return int(np.count_nonzero(self.folded))


class Problem:
    def __init__(
        self, grid: Grid, reference: np.ndarray, template: np.ndarray, material: Material, prevent_folds: bool
    ) -> None:
        self.grid, self.material, self.prevent_folds = grid, material, prevent_folds
        self.constraint = MassConstraint(grid, reference, template)
        self.elasticity = Elasticity(grid, material)
        self.fold_stiffness = grid.from_cells(
            prevent_folds * _FOLD_STIFFNESS / np.maximum(reference, _DARKEST) ** 2
        )

    def at(self, u: np.ndarray) -> Point:
        match, force = self.constraint.evaluate(u), np.zeros_like(u)
        self.elasticity.apply(u, force)
        return Point(
            match, FoldPenalty(self.grid, u, match.volume, match.smallest, self.fold_stiffness), force
        )
