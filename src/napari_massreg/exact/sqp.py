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

from .line_search import LineSearch
from .linear.coarse_schur import CoarseSchurCorrection
from .linear.system import Direction, KKTSystem, LinearSolver
from .model.stencil import CellOperator
from .momentum import Momentum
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
        self._line_search, self._coarse_schur = LineSearch(problem), coarse_schur
        self._iterate = problem.refit_fold_penalty(problem.at(start.u))
        self._multiplier = self._multiplier_estimate = start.multiplier
        self._stabilisation, self._momentum = Stabilisation(problem, start.epsilon_scale), Momentum(problem)
        self._rows: np.ndarray | None = None
        self._stationary, self._descent_steps, self._feasibility_steps = False, 0, 0
        self._lagrangians: list[float] = []  # after each trusted descent step

    def __iter__(self) -> Iterator[Iteration]:
        failures = 0
        for _ in range(self._criteria.max_iterations):
            linear_iterations, length = (
                self._feasibility_step() if self._may_finish() else self._descent_step()
            )
            feasible = float(abs(self._constraint_residual()).max()) <= self._criteria.tolerance
            converged = feasible and self._may_finish()
            failures = 0 if length else failures + 1
            stalled = failures >= self._settings.most_failures and not converged
            yield Iteration(self._iterate, self._multiplier, linear_iterations, length, converged, stalled)
            if converged or stalled:
                return

    def _may_finish(self) -> bool:
        return self._stationary and not (self._problem.prevent_folds and self._iterate.folded_cells)

    def _constraint_residual(self) -> np.ndarray:
        return self._iterate.constraint.residual - self._criteria.regularisation * self._multiplier

    def _descent_step(self) -> tuple[int, float]:
        self._extrapolate()
        self._descent_steps += 1
        start, jacobian, settings = self._iterate, self._linearise(), self._settings
        stabilisation = self._stabilisation.scale * self._stabilisation.unit
        epsilon = stabilisation + self._criteria.regularisation
        lenient = settings.error_epsilon > self._stabilisation.scale
        lenient &= self._descent_steps <= settings.lenient_steps
        shift = stabilisation * self._multiplier_estimate

        def merit(iterate: Iterate, length: float) -> float:  # eq. (16)
            c, shifted = iterate.constraint.residual, iterate.constraint.residual + shift
            penalty = np.vdot(shifted, shifted / epsilon) + np.vdot(c, self._coarse_penalty_gradient(c))
            if length and lenient:
                # At full price, this error would cut good steps short: the Maratos effect.
                error = c - start.constraint.residual - length * change
                penalty -= np.vdot(error, error / epsilon - error / self._epsilon(settings.error_epsilon))
            return iterate.objective + float(penalty) / 2

        # Steps 1 and 2: set up and solve eq. (14).
        c, gradient = start.constraint.residual, start.objective_gradient()
        coarse, constraint_force = self._coarse_penalty_gradient(c), np.zeros(gradient.shape, np.float32)
        jacobian.add_transposed(
            self._projected(self._multiplier + coarse).astype(np.float32), constraint_force
        )
        residual = c + shift - epsilon * self._multiplier
        system = self._system(jacobian, epsilon, -(gradient + constraint_force), residual)
        accuracy = settings.descent_accuracy * self._criteria.stationarity * start.energy or np.inf
        system = replace(system, energy_accuracy=accuracy, most_iterations=self._iteration_limit())
        direction, change = self._solve(system, settings.descent_forcing)

        # Step 3. A fold on the way is left to the penalty: refusing it would let one cell jam the image.
        slope = float(np.vdot(gradient, direction.u) + np.vdot((c + shift) / epsilon + coarse, change))
        self._iterate, length = self._line_search.along(
            start, direction.u, change, merit, slope, forbid_folds=False
        )
        # Step 4.
        if length:
            update = direction.multiplier + coarse + self._coarse_penalty_gradient(change)
            if direction.iterations >= system.most_iterations:
                update = self._stabilisation.safeguarded(update, start)
            self._multiplier = self._multiplier + length * update
        self._update_penalty(direction.u, length, slope)
        self._iterate = self._problem.refit_fold_penalty(self._iterate, stuck=self._stationary)
        return direction.iterations, length

    def _iteration_limit(self) -> int:
        """Short solves first. A descent that they fail to finish gets ever longer ones."""
        settings = self._settings
        if self._criteria.regularisation:
            # W is not damped here, and with curvature the iterations grow like √λ.
            growth = min(np.sqrt(1 + self._problem.material.lam / 10), settings.most_growth_with_lam)
            return int(settings.regularised_iterations * growth)
        overdue = max(self._descent_steps - settings.short_solves, 0)
        return int(min(settings.descent_iterations * (1 + overdue / 4), settings.most_linear_iterations))

    def _epsilon(self, scale: float) -> np.ndarray:
        return scale * self._stabilisation.unit + self._criteria.regularisation

    def _extrapolate(self) -> None:
        if self._stationary or self._descent_steps < max(self._settings.momentum_after - 1, 1):
            self._momentum.forget()
            return
        epsilon = self._epsilon(self._settings.momentum_epsilon)

        def merit(iterate: Iterate) -> float:  # without the fold penalty, which the next step meets
            c = iterate.constraint.residual - self._criteria.regularisation * self._multiplier
            return iterate.energy + float(np.vdot(c, self._multiplier + c / epsilon / 2))

        self._iterate = self._momentum.ahead_of(self._iterate, merit)

    def _update_penalty(self, step: np.ndarray, length: float, slope: float) -> None:
        """Judge whether the energy is stationary, and update p̄ and ε."""
        negligible = self._settings.negligible_energy * self._grid.cell_count
        allowed = self._criteria.stationarity * self._iterate.energy + negligible
        if length < self._settings.trusted_step:
            self._stationary = abs(slope) <= 0.1 * allowed
            return
        step_energy = self._iterate.energy_of(step)
        owed = float(np.vdot(self._multiplier, self._constraint_residual()))
        self._lagrangians.append(self._iterate.energy + owed)
        feasibility_cost = abs(owed)
        creep = self._creep(allowed)
        self._stationary = step_energy + feasibility_cost / 2 <= allowed and not creep
        self._multiplier_estimate = self._multiplier
        # A soft constraint allows long steps and cheap solves, so it stays soft while it keeps up.
        lags = feasibility_cost >= step_energy or step_energy <= allowed
        if length == 1 and lags and feasibility_cost >= creep:
            self._stabilisation.shrink()

    def _creep(self, allowed: float) -> float:
        """What two steps gain, if a long descent still gains by steps that look stationary."""
        settings, values = self._settings, self._lagrangians
        # With a large λ every descent creeps, and for long.
        affordable = (
            self._grid.cell_count <= settings.small_grid
            and self._problem.material.lam < settings.most_bulk_ratio
        )
        if not affordable or len(values) <= max(settings.creep_after, settings.creep_steps):
            return 0.0
        gain = (values[-1 - settings.creep_steps] - values[-1]) / settings.creep_steps
        return 2 * gain if gain > settings.creep * allowed else 0.0

    def _feasibility_step(self) -> tuple[int, float]:
        """Eq. (14) without its force: the least change that removes the linearised residual."""
        self._momentum.forget()
        self._feasibility_steps += 1
        start, residual, settings = self._iterate, self._constraint_residual(), self._settings
        jacobian, regularisation = self._linearise(), self._criteria.regularisation
        epsilon = self._epsilon(settings.feasibility_epsilon)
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

        def merit(iterate: Iterate, length: float) -> float:
            return float(np.square(iterate.constraint.residual - target).sum())

        slope = 2 * float(np.vdot(start.constraint.residual - target, change))
        self._iterate, length = self._line_search.along(
            start, direction.u, change, merit, slope, forbid_folds=self._problem.prevent_folds
        )
        if regularisation and length:
            self._multiplier = self._multiplier + length * direction.multiplier
        left = np.linalg.norm(self._constraint_residual()) / np.linalg.norm(residual)
        self._stationary = bool(length >= settings.trusted_step and left < settings.least_progress)
        if not self._stationary:
            self._stabilisation.shrink()
            self._iterate = self._problem.refit_fold_penalty(self._iterate)
        return direction.iterations, length

    def _coarse_penalty_gradient(self, residual: np.ndarray) -> np.ndarray:
        """The derivative by c of the merit function's extra penalty on smooth residuals."""
        gradient = self._grid.zeros(dtype=np.float32)
        if self._coarse_schur:
            self._coarse_schur.add_penalty_gradient(residual.astype(np.float32), gradient)
        return gradient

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
        material = self._problem.material
        return KKTSystem(
            grid=self._grid,
            material=material,
            jacobian=jacobian,
            weights=self._problem.constraint.weights,
            penalty_jacobian=self._iterate.penalty_jacobian(),
            damping=self._line_search.damping * np.float32(material.stiffness(self._grid)),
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
