"""Inexact SQP on one grid.

Each iteration is a Gauss-Newton step on the augmented Lagrangian S(u) + p·c + ‖c‖²/2ε. With p held at 0 and ε
at αμ/2, that is the regularised problem. For the exact one, p follows the multiplier and ε shrinks; once
the energy has settled, steps that only restore feasibility drive c to zero quadratically.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..model.stencil import CellOperator, SparseRows
from .problem import Point, Problem
from .subproblem import Direction, LinearSolver, Subproblem

TUNE = dict(forcing=0.1, settle=0.01, eps=1e-3, epsmin=1e-6, trace=0)

_ARMIJO = 1e-4  # η
_SHORTEST_STEP = 1e-3
_FEASIBILITY_STABILISATION = 1e-8


@dataclass(frozen=True)
class Goal:
    tolerance: float
    settled: float  # the share of the energy that a step may still change
    regularisation: float  # αμ/2, or 0 for the exact constraint
    max_iterations: int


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
        self,
        problem: Problem,
        solver: LinearSolver,
        goal: Goal,
        u: np.ndarray,
        multiplier: np.ndarray,
        epsilon: float,
    ) -> None:
        self._problem, self._solver, self._goal, self._grid = problem, solver, goal, problem.grid
        self._point = problem.at(u)
        self._multiplier = multiplier
        self._anchor = (
            np.zeros_like(multiplier) if goal.regularisation else multiplier
        )  # p in the merit function
        self._epsilon = goal.regularisation or epsilon
        self._damping = self._grid.zeros()
        self._rows: np.ndarray | None = None
        self._settled = False

    def __iter__(self) -> Iterator[Iteration]:
        failures = 0
        for _ in range(self._goal.max_iterations):
            restoring = self._settled and not self._goal.regularisation and not self._must_unfold()
            direction, length = self._restore() if restoring else self._descend()
            failures = 0 if length else failures + 1
            matched = self._goal.regularisation > 0 or self._point.residual <= self._goal.tolerance
            converged = self._settled and matched and not self._must_unfold()
            stalled = failures >= 4 and not converged
            if TUNE["trace"]:
                p = self._point
                print(
                    self._grid.shape,
                    "R" if restoring else "D",
                    f"res {p.residual:.2e} c2 {p.squared_mismatch**0.5:.2e} E {p.energy:.5g} pen {p.penalty.value:.3g} t {length:.3g} lin {direction.iterations} eps {self._epsilon:.1e} fold {p.folded_cells} damp {np.count_nonzero(self._damping)} du {abs(direction.u).max():.2g} ch {self._change:.2g}",
                )
            yield Iteration(self._point, self._multiplier, direction.iterations, length, converged, stalled)
            if converged or stalled:
                return

    def _must_unfold(self) -> bool:
        return self._problem.prevent_folds and self._point.folded_cells > 0

    def _linearise(self) -> tuple[CellOperator, np.ndarray, SparseRows]:
        jacobian = self._problem.constraint.jacobian(self._point.match, self._rows)
        self._rows = jacobian.rows
        return jacobian, *self._point.penalty.linearised()

    def _solve(
        self,
        jacobian: CellOperator,
        thin: SparseRows,
        epsilon: float,
        force: np.ndarray,
        mismatch: np.ndarray,
    ) -> tuple[Direction, np.ndarray]:
        """The step, and the change of c that it predicts."""
        problem, share = self._problem, self._problem.constraint.share
        system = Subproblem(
            self._grid, problem.material, jacobian, share, thin, self._damping, epsilon, force, mismatch
        )
        direction = self._solver.solve(system, TUNE["forcing"])
        change = self._grid.zeros(dtype=np.float32)
        jacobian.apply(direction.u.astype(np.float32), change)
        return direction, change - share * change.sum(dtype=float)

    def _descend(self) -> tuple[Direction, float]:
        start, grid, epsilon = self._point, self._grid, self._epsilon
        jacobian, shortfall, thin = self._linearise()
        local = grid.zeros(grid.ndim, dtype=np.float32)
        thin.add_transposed(shortfall.astype(np.float32), local)
        gradient = start.elastic_force + local
        projected = self._multiplier - np.vdot(self._problem.constraint.share, self._multiplier)
        jacobian.add_transposed(projected.astype(np.float32), local)
        mismatch = start.match.mismatch - epsilon * (self._multiplier - self._anchor)
        direction, change = self._solve(jacobian, thin, epsilon, -(start.elastic_force + local), mismatch)

        def merit(point: Point) -> float:
            coupling = np.vdot(self._anchor, point.match.mismatch) + point.squared_mismatch / (2 * epsilon)
            return point.energy + point.penalty.value + float(coupling)

        slope = np.vdot(gradient, direction.u) + np.vdot(
            self._anchor + start.match.mismatch / epsilon, change
        )
        length = self._search(direction, change, merit, float(slope), strict=False)
        self._multiplier = self._multiplier + length * direction.multiplier
        end = self._point
        negligible = 1e-14 * grid.cell_count
        self._change = abs(end.energy - start.energy) / (end.energy + negligible)
        if self._goal.regularisation:
            self._settled = abs(slope) <= self._goal.settled * 0.01 * merit(end) + negligible
        else:
            self._settled = (length == 1 and self._change <= self._goal.settled) or abs(slope) <= negligible
            if length == 1:
                self._anchor, self._epsilon = self._multiplier, max(epsilon / 4, TUNE["epsmin"])
            elif length < 0.1:
                self._epsilon *= 2
        if self._settled and self._must_unfold():
            self._problem.fold_stiffness[end.folded] *= 4
            self._point = self._problem.at(end.match.u)
        return direction, length

    def _restore(self) -> tuple[Direction, float]:
        start = self._point
        jacobian, _, thin = self._linearise()
        force = np.zeros_like(start.match.u)
        direction, change = self._solve(
            jacobian, thin, _FEASIBILITY_STABILISATION, force, start.match.mismatch
        )
        slope = 2 * float(np.vdot(start.match.mismatch, change))
        length = self._search(direction, change, lambda point: point.squared_mismatch, slope, strict=True)
        self._settled = length > 0.2
        return direction, length

    def _search(
        self,
        direction: Direction,
        change: np.ndarray,
        merit: Callable[[Point], float],
        slope: float,
        strict: bool,
    ) -> float:
        """Backtrack until Armijo's condition and the test for foldings hold; 0 if no step passes."""
        start, length = self._point, 1.0
        level, guarded = merit(start), self._problem.prevent_folds
        while length >= _SHORTEST_STEP:
            trial = self._problem.at(start.match.u + length * direction.u)
            if strict:
                folds = trial.folded_cells > 0
            else:
                folds = trial.match.volume.min() <= 0 < start.match.volume.min()
            if merit(trial) <= level + _ARMIJO * length * min(slope, 0) and not (guarded and folds):
                if length == 1:
                    self._damping *= 0.5 * (self._damping > 0.01)
                self._point = trial
                return length
            if length == 1:
                self._damp_where_wrong(trial, change)
            length /= 2
        return 0.0

    def _damp_where_wrong(self, trial: Point, change: np.ndarray) -> None:
        start, grid = self._point, self._grid
        wrong = abs(trial.match.mismatch - start.match.mismatch - change) > 0.3 * start.residual
        if self._problem.prevent_folds:
            wrong |= trial.folded
        near, damping = ndimage.maximum_filter(grid.cells(wrong), 3), grid.cells(self._damping)
        damping[near] = np.maximum(4 * damping[near], 1)
