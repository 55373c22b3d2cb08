"""The registration problem on one grid, and what is known about it at one displacement."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.constraint import MassConstraint, Match
from ..model.elasticity import Elasticity, Material
from ..model.folds import FoldPenalty
from ..model.grid import Grid

_FOLD_STIFFNESS = 4.0  # κ, against a simplex's volume as a share of its cell's
_AT_RISK = 0.1  # a cell with a simplex below this share has its stiffness doubled
_MOST_BOOST, _MOST_BOOST_IF_STUCK = 1e2, 1e6
_VOLUME_RANGE = (0.03, 100.0)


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
        self._boost = grid.from_cells(float(prevent_folds), np.float32)
        self._fold_stiffness = grid.zeros(dtype=np.float32)

    def at(self, u: np.ndarray) -> Point:
        match, force = self.constraint.evaluate(u), np.zeros_like(u)
        self.elasticity.apply(u, force)
        return Point(match, self._penalty(match), force)

    def refit_penalty(self, point: Point, stuck: bool = False) -> Point:
        """Scale the fold penalty to the volume that each cell heads for, and stiffen it where it gives way.

        A penalty that is no stiffer than needed costs little energy, and does not ambush the next step.
        """
        match = point.match
        self._boost[(match.smallest < _AT_RISK * match.volume) & (self._boost < _MOST_BOOST)] *= 2
        if stuck:
            self._boost[point.folded & (self._boost < _MOST_BOOST_IF_STUCK)] *= 2
        volume = np.clip(self.constraint.reference / np.maximum(match.template, 1e-9), *_VOLUME_RANGE)
        np.divide(
            _FOLD_STIFFNESS * self.material.stiffness(self.grid) * self._boost,
            volume**2,
            out=self._fold_stiffness,
        )
        return replace(point, penalty=self._penalty(match))

    def _penalty(self, match: Match) -> FoldPenalty:
        return FoldPenalty(self.grid, match.u, match.volume, match.smallest, self._fold_stiffness)
