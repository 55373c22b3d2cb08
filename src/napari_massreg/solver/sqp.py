"""Inexact SQP on one grid.

The exact and the regularised problem are both c(u) = ε₀·q at least energy, where q is the multiplier and
ε₀ is 0 or αμ/2. A descent step is a Gauss-Newton step on the augmented Lagrangian S + ‖c + εp‖² / 2(ε₀ + ε),
in which p trails q and ε shrinks. Once the energy has settled, feasibility steps close the gap c − ε₀·q.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..model.stencil import CellOperator, SparseRows
from .problem import Point, Problem
from .search import LineSearch
from .seepage import PENALTY_WEIGHT, Seepage
from .subproblem import Direction, LinearSolver, Subproblem

# ε is `softness` times each cell's own scale; at 1, constraint and elasticity are about equally stiff.
_QUICK_SHRINK, _SLOW_SHRINK = 2.5, 1.2
_SLOW_BELOW, _LEAST_SOFTNESS, _FEASIBILITY_SOFTNESS = 4e-3, 1e-6, 1e-8
_HIGH_PRESSURE = 6.0  # in units of μ; beyond it, a soft constraint lets a cell blow up like a cavity
_TRUSTED_LENGTH = 0.2
_DESCENT_FORCING = 0.2
_DESCENT_ACCURACY = 0.3  # of the energy that may still be in flux
_FEASIBILITY_FORCING = (0.03, 0.3)
_NEGLIGIBLE_ENERGY = 1e-14  # for each cell
_MOST_FAILURES = 4


@dataclass(frozen=True)
class Goal:
    tolerance: float  # on the gap c − ε₀·q
    settled: float  # the share of the energy that may still be in flux
    regularisation: float  # ε₀
    max_iterations: int


@dataclass(frozen=True)
class State:
    """What one solve hands to the next."""

    u: np.ndarray
    multiplier: np.ndarray
    softness: float


@dataclass(frozen=True)
class Iteration:
    point: Point
    multiplier: np.ndarray
    linear_iterations: int
    step_length: float
    converged: bool
    stalled: bool


class Sqp:
    def __init__(
        self, problem: Problem, solver: LinearSolver, goal: Goal, start: State, seepage: Seepage | None = None
    ) -> None:
        self._problem, self._solver, self._goal, self._grid = problem, solver, goal, problem.grid
        self._search, self._seepage = LineSearch(problem), seepage
        self._point = problem.refit_penalty(problem.at(start.u))
        self._multiplier = self._trailing = start.multiplier
        self._softness = start.softness
        self._rows: np.ndarray | None = None
        self._settled = False

    def __iter__(self) -> Iterator[Iteration]:
        failures = 0
        for _ in range(self._goal.max_iterations):
            restoring = self._settled and not self._must_unfold()
            linear_iterations, length = self._restore() if restoring else self._descend()
            gap = float(abs(self._gap()).max())
            converged = self._settled and gap <= self._goal.tolerance and not self._must_unfold()
            failures = 0 if length else failures + 1
            stalled = failures >= _MOST_FAILURES and not converged
            yield Iteration(self._point, self._multiplier, linear_iterations, length, converged, stalled)
            if converged or stalled:
                return

    def _must_unfold(self) -> bool:
        return self._problem.prevent_folds and self._point.folded_cells > 0

    def _gap(self) -> np.ndarray:
        return self._point.match.mismatch - self._goal.regularisation * self._multiplier

    def _descend(self) -> tuple[int, float]:
        start, jacobian = self._point, self._jacobian()
        shortfall, thin = start.penalty.linearised()
        epsilon = self._softness * self._scale(jacobian)
        compliance, shift = epsilon + self._goal.regularisation, epsilon * self._trailing

        def merit(point: Point) -> float:
            mismatch, shifted = point.match.mismatch, point.match.mismatch + shift
            penalty = np.vdot(shifted, shifted / compliance) + np.vdot(mismatch, self._far_pressure(mismatch))
            return point.energy + point.penalty.value + float(penalty) / 2

        pull = self._grid.zeros(self._grid.ndim, dtype=np.float32)
        thin.add_transposed(shortfall.astype(np.float32), pull)
        gradient, far = start.elastic_force + pull, self._far_pressure(start.match.mismatch)
        jacobian.add_transposed(self._projected(self._multiplier + far).astype(np.float32), pull)
        mismatch = start.match.mismatch + shift - compliance * self._multiplier
        system = self._system(jacobian, thin, compliance, -(start.elastic_force + pull), mismatch)
        accuracy = _DESCENT_ACCURACY * self._goal.settled * start.energy or np.inf
        direction, change = self._solve(replace(system, energy_accuracy=accuracy), _DESCENT_FORCING)

        pressure = (start.match.mismatch + shift) / compliance + far
        slope = float(np.vdot(gradient, direction.u) + np.vdot(pressure, change))
        # A fold on the way is left to the penalty: refusing it would let one cell jam the whole image.
        self._point, length = self._search.along(start, direction.u, change, merit, slope, forbid_folds=False)
        if length:
            update = direction.multiplier + far + self._far_pressure(change)
            self._multiplier = self._multiplier + length * update
        self._take_stock(start, length, slope)
        self._point = self._problem.refit_penalty(self._point, stuck=self._settled)
        return direction.iterations, length

    def _take_stock(self, start: Point, length: float, slope: float) -> None:
        """Judge whether the energy has settled, and update p and ε."""
        end = self._point
        allowed = self._goal.settled * end.energy + _NEGLIGIBLE_ENERGY * self._grid.cell_count
        if length < _TRUSTED_LENGTH:
            self._settled = abs(slope) <= 0.1 * allowed
            return
        moved = (
            0.5 * np.vdot(end.match.u - start.match.u, end.elastic_force - start.elastic_force) / length**2
        )
        owed = abs(np.vdot(self._multiplier, self._gap()))  # what closing the gap will cost
        self._settled = bool(moved + owed / 2 <= allowed)
        self._trailing = self._multiplier
        # A soft constraint allows long steps and cheap solves, so it stays soft while it keeps up.
        if length == 1 and (owed >= moved or moved <= allowed):
            self._tighten()

    def _tighten(self) -> None:
        quick = max(self._softness / _QUICK_SHRINK, _SLOW_BELOW)
        self._softness = max(min(quick, self._softness / _SLOW_SHRINK), _LEAST_SOFTNESS)

    def _restore(self) -> tuple[int, float]:
        start, gap, regularisation = self._point, self._gap(), self._goal.regularisation
        jacobian = self._jacobian()
        compliance = _FEASIBILITY_SOFTNESS * self._scale(jacobian) + regularisation
        system = self._system(
            jacobian, start.penalty.linearised()[1], compliance, np.zeros_like(start.match.u), gap
        )
        # Aim at the tolerance, but no further than one linearisation is likely to hold.
        forcing = float(np.clip(self._goal.tolerance / abs(gap).max(), *_FEASIBILITY_FORCING))
        direction, change = self._solve(replace(system, feasibility=True), forcing)
        target = regularisation * (self._multiplier + direction.multiplier)

        def merit(point: Point) -> float:
            return float(np.square(point.match.mismatch - target).sum())

        slope = 2 * float(np.vdot(start.match.mismatch - target, change))
        self._point, length = self._search.along(
            start, direction.u, change, merit, slope, self._problem.prevent_folds
        )
        if regularisation and length:
            self._multiplier = self._multiplier + length * direction.multiplier
        self._settled = length >= _TRUSTED_LENGTH and np.linalg.norm(self._gap()) < 0.9 * np.linalg.norm(gap)
        if not self._settled:
            self._tighten()
            self._point = self._problem.refit_penalty(self._point)
        return direction.iterations, length

    def _far_pressure(self, mismatch: np.ndarray) -> np.ndarray:
        pressure = self._grid.zeros(dtype=np.float32)
        if self._seepage:
            self._seepage.add(mismatch.astype(np.float32), PENALTY_WEIGHT, pressure)
        return pressure

    def _jacobian(self) -> CellOperator:
        jacobian = self._problem.constraint.jacobian(self._point.match, self._rows)
        self._rows = jacobian.rows
        return jacobian

    def _scale(self, jacobian: CellOperator) -> np.ndarray:
        """A compliance that treats dark and bright cells alike, and is lower where strain is severe."""
        match, stiffness = self._point.match, self._problem.material.stiffness(self._grid)
        volume = np.maximum(abs(match.volume), 0.03)
        pressure = abs(self._projected(self._multiplier) * match.template) / stiffness
        severity = np.maximum(volume, 1 / np.sqrt(volume)) * np.maximum(pressure / _HIGH_PRESSURE, 1)
        return (jacobian.squared_norms() / (4 * severity) + 1e-8) / stiffness

    def _projected(self, multiplier: np.ndarray) -> np.ndarray:
        return multiplier - np.vdot(self._problem.constraint.share, multiplier)

    def _system(
        self,
        jacobian: CellOperator,
        thin: SparseRows,
        compliance: np.ndarray,
        force: np.ndarray,
        mismatch: np.ndarray,
    ) -> Subproblem:
        material, share = self._problem.material, self._problem.constraint.share
        damping = self._search.damping * np.float32(material.stiffness(self._grid))
        return Subproblem(
            self._grid,
            material,
            jacobian,
            share,
            thin,
            damping,
            compliance,
            force,
            mismatch,
            seepage=self._seepage,
        )

    def _solve(self, system: Subproblem, forcing: float) -> tuple[Direction, np.ndarray]:
        """The step, and the change of c that it predicts."""
        direction, change = self._solver.solve(system, forcing), self._grid.zeros(dtype=np.float32)
        system.jacobian.apply(direction.u.astype(np.float32), change)
        return direction, change - system.share * change.sum(dtype=float)
