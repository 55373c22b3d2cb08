"""The problem (P_h) on one grid, and what is known about it at one displacement."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.grid import Grid
from .model.constraint import ConstraintValue, MassConstraint
from .model.energy import Expansion, LeastSquaresExpansion
from .model.folds import FoldPenalty
from .model.material import Material
from .model.stencil import SparseRows
from .settings import DEFAULTS, SolverSettings


@dataclass(frozen=True)
class Iterate:
    constraint: ConstraintValue
    material_terms: tuple[Expansion, ...]  # the first is the paper's S
    penalties: tuple[LeastSquaresExpansion, ...]

    @property
    def u(self) -> np.ndarray:
        return self.constraint.cells.u

    @property
    def elastic_energy(self) -> float:
        """S, eq. (34)."""
        return self.material_terms[0].value

    @property
    def energy(self) -> float:
        """½·uᵀAu, which takes in the curvature."""
        return sum(term.value for term in self.material_terms)

    @property
    def objective(self) -> float:
        return self.energy + sum(term.value for term in self.penalties)

    def objective_gradient(self) -> np.ndarray:
        first, *others = (term.gradient for term in (*self.material_terms, *self.penalties))
        return sum(others, first)

    def energy_of(self, step: np.ndarray) -> float:
        """½·δuᵀA·δu."""
        return 0.5 * sum(float(np.vdot(step, term.hessian_product(step))) for term in self.material_terms)

    def penalty_by_cell(self) -> np.ndarray:
        shares = self.constraint.cells.grid.zeros()
        for term in self.penalties:
            np.add.at(shares, term.cells, term.residuals**2 / 2)
        return shares

    def penalty_jacobian(self) -> SparseRows:
        return SparseRows.stacked([term.jacobian for term in self.penalties])

    @cached_property
    def residual(self) -> float:
        """The paper's DMP, ‖c‖∞."""
        return float(abs(self.constraint.residual).max())

    @cached_property
    def folded(self) -> np.ndarray:
        # The margin keeps the verdict from depending on how a determinant is rounded.
        return self.constraint.cells.smallest <= 1e-9

    @cached_property
    def folded_cells(self) -> int:
        return int(np.count_nonzero(self.folded))


class Problem:
    def __init__(
        self,
        grid: Grid,
        reference: np.ndarray,
        template: np.ndarray,
        material: Material,
        prevent_folds: bool,
        settings: SolverSettings = DEFAULTS,
    ) -> None:
        self.grid, self.material, self.prevent_folds, self.settings = grid, material, prevent_folds, settings
        self.constraint = MassConstraint(grid, reference, template)
        self._boost = grid.from_cells(float(prevent_folds), np.float32)
        threshold = np.full(grid.size, settings.fold_threshold)
        stiffness, self._margin = grid.zeros(2, dtype=np.float32)
        self.folds = FoldPenalty(threshold, stiffness, self._margin)
        self._material_terms, self._penalties = material.terms(grid), [self.folds]

    def at(self, u: np.ndarray) -> Iterate:
        value = self.constraint.evaluate(u)
        return Iterate(
            value, tuple(term.at(value.cells) for term in self._material_terms), self._penalties_at(value)
        )

    def refit_fold_penalty(self, iterate: Iterate) -> Iterate:
        """Scale the fold penalty to the volume that each cell heads for, and stiffen it where it gives way.

        A penalty that is no stiffer than needed costs little energy, and does not ambush the next step. A
        stiffer one begins nearer to the fold: a cell has too few unknowns to hold all its simplices at θ.
        """
        value, cells, settings, folds = (
            iterate.constraint,
            iterate.constraint.cells,
            self.settings,
            self.folds,
        )
        at_risk = np.flatnonzero(cells.smallest < settings.fold_risk * folds.threshold * cells.volume)
        self._boost[at_risk] = boost = np.minimum(2 * self._boost[at_risk], settings.most_fold_boost)
        folds.threshold[at_risk] = settings.fold_threshold * np.maximum(boost, 1) ** -settings.fold_narrowing
        # A crushed cell that has given way is watched in all its simplices.
        self._margin[:] = settings.fold_margin * np.maximum(abs(cells.volume), self._boost > 1)
        volume = self.constraint.reference / np.maximum(value.template, 1e-9)
        np.divide(
            settings.fold_stiffness * self.material.stiffness(self.grid) * self._boost,
            np.clip(volume, *settings.fold_volume_range),
            out=folds.stiffness,
        )
        return replace(iterate, penalties=self._penalties_at(value))

    def _penalties_at(self, value: ConstraintValue) -> tuple[LeastSquaresExpansion, ...]:
        return tuple(term.at(value.cells) for term in self._penalties)
