"""Inexact SQP on one grid: the paper's Algorithm 1.

    minimise S(u)   subject to   c(u) = ε₀·p

Here p is the multiplier. With ε₀ = 0 this is the exact problem (P_h), and with ε₀ = αμ/2 the regularised one,
eq. (1). A descent step is a Gauss-Newton step on the augmented Lagrangian S + ‖c + ε·p̄‖² / 2(ε₀ + ε),
eq. (16) with σ = 1/ε, in which the estimate p̄ trails p and ε shrinks. Once the energy is stationary,
feasibility steps remove what is left of c − ε₀·p.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .line_search import line_search
from .linear.coarse_schur import CoarseSchurCorrection
from .linear.system import Direction, KKTSystem, LinearSolver
from .merit import AugmentedLagrangian
from .model.constraint import MassConstraint
from .model.stencil import CellOperator
from .problem import Iterate, Problem
from .stabilisation import Stabilisation


@dataclass(frozen=True)
class StoppingCriteria:
    tolerance: float  # on c − ε₀·p
    stationarity: float  # the share of the energy that may still be in flux
    regularisation: float  # ε₀
    max_iterations: int


@dataclass(frozen=True)
class StartingPoint:
    """What one solve hands to the next."""

    u: np.ndarray
    multiplier: np.ndarray
    epsilon_scale: float


@dataclass(frozen=True)
class Iteration:
    iterate: Iterate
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
        criteria: StoppingCriteria,
        start: StartingPoint,
        coarse_schur: CoarseSchurCorrection | None = None,
    ) -> None:
        self._problem, self._solver, self._criteria = problem, solver, criteria
        self._grid, self._settings = problem.grid, problem.settings
        self._coarse_schur = coarse_schur
        self._iterate = problem.refit_fold_penalty(problem.at(start.u))
        self._multiplier = self._multiplier_estimate = start.multiplier
        self._stabilisation = Stabilisation(problem, start.epsilon_scale, bool(criteria.regularisation))
        self._rows: np.ndarray | None = None
        self._stationary, self._feasibility_steps = False, 0
        self._length = 1.0  # of the last descent step
        self._failures = 0  # line searches in a row

    def __iter__(self) -> Iterator[Iteration]:
        for _ in range(self._criteria.max_iterations):
            yield (last := self.step())
            if last.converged or last.stalled:
                return

    def step(self) -> Iteration:
        linear_iterations, length = self._feasibility_step() if self._may_finish() else self._descent_step()
        feasible = float(abs(self._constraint_residual()).max()) <= self._criteria.tolerance
        converged = feasible and self._may_finish()
        self._failures = 0 if length else self._failures + 1
        stalled = self._failures >= self._settings.most_failures and not converged
        return Iteration(self._iterate, self._multiplier, linear_iterations, length, converged, stalled)

    def change_constraint(
        self, constraint: MassConstraint, coarse_schur: CoarseSchurCorrection | None
    ) -> None:
        """Go on from here with slightly different images."""
        self._problem.constraint, self._coarse_schur = constraint, coarse_schur
        self._iterate = self._problem.refit_fold_penalty(self._problem.at(self._iterate.u))
        self._stabilisation.scale = max(self._stabilisation.scale, self._settings.stage_epsilon)
        self._stationary, self._failures = False, 0

    def _may_finish(self) -> bool:
        return self._stationary and not (self._problem.prevent_folds and self._iterate.folded_cells)

    def _constraint_residual(self) -> np.ndarray:
        return self._iterate.constraint.residual - self._criteria.regularisation * self._multiplier

    def _descent_step(self) -> tuple[int, float]:
        start, jacobian, settings = self._iterate, self._linearise(), self._settings
        stabilisation = self._stabilisation.scale * self._stabilisation.unit
        epsilon = stabilisation + self._criteria.regularisation
        shift = stabilisation * self._multiplier_estimate
        merit = AugmentedLagrangian(self._problem, epsilon, shift, self._coarse_schur)

        # Step 1: set up eq. (14).
        c, gradient = start.constraint.residual, start.objective_gradient()
        smooth, reaction = merit.smooth_part(c), np.zeros(gradient.shape, np.float32)
        jacobian.add_transposed(self._projected(self._multiplier + smooth).astype(np.float32), reaction)
        system = replace(
            self._system(jacobian, epsilon, -(gradient + reaction), c + shift - epsilon * self._multiplier),
            energy_accuracy=settings.descent_accuracy * self._criteria.stationarity * start.energy or np.inf,
            most_iterations=self._iteration_limit(),
        )
        # Step 2: solve it approximately.
        direction, change = self._solve(system, settings.descent_forcing)
        # Step 3: search along the step. Refusing every fold would let one cell jam the image, so
        # new ones are refused only once the energy is stationary.
        slope = float(np.vdot(gradient, direction.u) + np.vdot((c + shift) / epsilon + smooth, change))
        self._iterate, length = line_search(
            self._problem,
            start,
            direction.u,
            merit,
            slope,
            length=min(settings.step_growth * self._length, 1),
            may_fold=start.folded if self._stationary else True,
            correct=lambda trial, length: merit.corrected(trial, c + length * change, -length * slope),
        )
        # Step 4: update the multiplier, and with it the merit function.
        if length:
            update = direction.multiplier + smooth + merit.smooth_part(change)
            self._multiplier = self._multiplier + length * update
        self._length = length or 1.0
        self._update_penalty(start, direction.u, length, slope)
        self._iterate = self._problem.refit_fold_penalty(self._iterate)
        return direction.iterations, length

    def _iteration_limit(self) -> int:
        settings = self._settings
        if not self._criteria.regularisation:
            return settings.descent_iterations
        # W has no extra shear here, and with curvature the iterations grow like √λ.
        growth = min(np.sqrt(1 + self._problem.material.lam / 10), settings.most_growth_with_lam)
        return int(settings.regularised_iterations * growth)

    def _update_penalty(self, start: Iterate, step: np.ndarray, length: float, slope: float) -> None:
        """Judge whether the energy is stationary, and update p̄ and ε."""
        negligible = self._settings.negligible_energy * self._grid.cell_count
        allowed = self._criteria.stationarity * self._iterate.energy + negligible
        if not length:
            self._stationary = abs(slope) <= 0.1 * allowed
            self._stabilisation.shrink(lags=False)
            return
        step_energy = self._iterate.energy_of(step)
        feasibility_cost = abs(float(np.vdot(self._multiplier, self._constraint_residual())))
        # A step from a stationary point only had to open the last folds.
        stays = self._stationary and abs(self._iterate.energy - start.energy) <= allowed
        self._stationary = stays or step_energy + feasibility_cost / 2 <= allowed
        self._multiplier_estimate = self._multiplier
        lags = feasibility_cost >= step_energy or step_energy <= allowed
        self._stabilisation.shrink(lags=length == 1 and lags)

    def _feasibility_step(self) -> tuple[int, float]:
        """Eq. (14) without its force: the least change that removes the linearised residual."""
        self._feasibility_steps += 1
        start, residual, settings = self._iterate, self._constraint_residual(), self._settings
        jacobian, regularisation = self._linearise(), self._criteria.regularisation
        epsilon = settings.feasibility_epsilon * self._stabilisation.unit + regularisation
        system = self._system(jacobian, epsilon, np.zeros_like(start.u), residual)
        direction, change = self._solve(
            replace(
                system,
                feasibility=True,
                most_iterations=min(
                    settings.feasibility_iterations * self._feasibility_steps, settings.most_linear_iterations
                ),
                tolerance=settings.feasibility_aim * self._criteria.tolerance,
            ),
            settings.feasibility_forcing,
        )
        target = regularisation * (self._multiplier + direction.multiplier)

        def merit(iterate: Iterate) -> float:
            return float(np.square(iterate.constraint.residual - target).sum())

        slope = 2 * float(np.vdot(start.constraint.residual - target, change))
        self._iterate, length = line_search(
            self._problem, start, direction.u, merit, slope, may_fold=not self._problem.prevent_folds
        )
        if regularisation and length:
            self._multiplier = self._multiplier + length * direction.multiplier
        left = np.linalg.norm(self._constraint_residual()) / np.linalg.norm(residual)
        self._stationary = bool(left < settings.least_progress)
        if not self._stationary:
            self._stabilisation.shrink(lags=True)
            self._iterate = self._problem.refit_fold_penalty(self._iterate)
        return direction.iterations, length

    def _linearise(self) -> CellOperator:
        """B at the iterate, with ε fitted to it."""
        jacobian = self._problem.constraint.jacobian(self._iterate.constraint, self._rows)
        self._rows = jacobian.rows
        self._stabilisation.refit(self._iterate, jacobian, self._projected(self._multiplier))
        return jacobian

    def _projected(self, multiplier: np.ndarray) -> np.ndarray:
        """Πᵀp."""
        return multiplier - np.vdot(self._problem.constraint.weights, multiplier)

    def _system(
        self, jacobian: CellOperator, epsilon: np.ndarray, force: np.ndarray, residual: np.ndarray
    ) -> KKTSystem:
        return KKTSystem(
            grid=self._grid,
            material=self._problem.material,
            jacobian=jacobian,
            weights=self._problem.constraint.weights,
            penalty_jacobian=self._iterate.penalty_jacobian(),
            epsilon=epsilon,
            force=force,
            residual=residual,
            coarse_schur=self._coarse_schur,
        )

    def _solve(self, system: KKTSystem, forcing: float) -> tuple[Direction, np.ndarray]:
        """The step, and the change of c that it predicts."""
        direction, change = self._solver.solve(system, forcing), self._grid.zeros(dtype=np.float32)
        system.jacobian.apply(direction.u.astype(np.float32), change)
        return direction, change - system.weights * change.sum(dtype=float)
