"""The KKT solver that registrations use: matrix-free, in single precision, with short recurrences.

The penalties' rows, with ε = 1, join the constraint's as rows R. One multigrid cycle for
H = W + RᵀE⁻¹R, with a diagonal E a little above ε, preconditions both kinds of step:

- A descent step has a moderate ε, so δp is eliminated and conjugate gradients solve W + Rᵀε⁻¹R.
- A feasibility step has ε near 0. The substitution δp = y + E⁻¹R·δu turns the first block into roughly H, and
  diag(H, −E) preconditions the whole.
"""

import math

import numpy as np

from ...core.compiled import loop_kernel
from ...core.grid import Grid
from ..model.material import Material
from ..settings import DEFAULTS, SolverSettings
from .deflation import Deflation, stiff_cells
from .krylov import combine, conjugate_gradients, saddle_conjugate_gradients
from .multigrid import MultigridPreconditioner, Operator
from .system import Direction, KKTSystem


class MatrixFreeSolver:
    def __init__(self, grid: Grid, material: Material, settings: SolverSettings = DEFAULTS) -> None:
        self._cycle = MultigridPreconditioner(grid, material, settings)
        self._settings, self._material = settings, material
        self._iterations_since_update = math.inf

    def solve(self, system: KKTSystem, forcing: float) -> Direction:
        grid = system.grid
        # The system is linear: scaling it to order 1 keeps a tiny residual clear of underflow.
        scale = max(float(abs(system.residual).max()), float(abs(system.force).max()))
        if scale == 0:
            return Direction(grid.zeros(grid.ndim), grid.zeros(), 0)
        operator = (_SaddleSystem if system.feasibility else _CondensedSystem)(
            system, self._cycle, self._material, self._settings
        )
        self._cycle.update_smoother(operator.add_row_sum_bound)
        if self._iterations_since_update >= self._settings.iterations_per_update:
            operator.update_coarse_grids()
            self._iterations_since_update = 0
        force, constraint_rhs = (system.force / scale).astype(np.float32), np.zeros_like(operator.penalty)
        constraint_rhs[: grid.size] = system.residual / -scale
        accuracy = system.tolerance / scale if system.feasibility else system.energy_accuracy / scale**2
        u, multiplier, iterations = operator.solve(
            force, constraint_rhs, forcing, accuracy, system.most_iterations
        )
        self._iterations_since_update += iterations
        return Direction(
            np.multiply(u, scale, dtype=float),
            np.multiply(multiplier[: grid.size], scale, dtype=float),
            iterations,
        )


class _PenalisedSystem:
    """W and R of one system."""

    def __init__(
        self, system: KKTSystem, cycle: MultigridPreconditioner, material: Material, settings: SolverSettings
    ) -> None:
        self._settings, self._material = settings, material
        grid, penalties = system.grid, system.penalty_jacobian
        self._system, self._cycle, self._size = system, cycle, grid.size
        self._shape = grid.ndim, grid.size
        self._weights, self._inside = system.weights.astype(np.float32), grid.is_cell.astype(np.float32)
        self.epsilon = np.concatenate(
            [grid.is_cell * system.epsilon, np.ones(len(penalties.cells))], dtype=np.float32
        )
        rows_in_cell = np.bincount(penalties.cells)[penalties.cells]
        norms = np.concatenate(
            [system.jacobian.squared_norms, penalties.squared_norms * rows_in_cell], dtype=np.float32
        )
        stiffest = settings.penalty_stiffness * material.stiffness(grid)
        self.penalty = self._inverse(self.epsilon + norms / stiffest)  # E⁻¹
        self._stiff_cells = stiff_cells(system, settings)
        self._rows = np.zeros_like(self.penalty)

    def _inverse(self, epsilon: np.ndarray) -> np.ndarray:
        return np.divide(1, epsilon, out=np.zeros_like(epsilon), where=self.epsilon > 0)

    def add_row_sum_bound(self, out: np.ndarray, solenoidal: bool) -> None:
        self._system.jacobian.add_row_sum_bound(self.penalty[: self._size], out, solenoidal)
        self._system.penalty_jacobian.add_row_sum_bound(self.penalty[self._size :], out)

    def update_coarse_grids(self) -> None:
        system, aggregation, penalties = (
            self._system,
            self._cycle.aggregations[0],
            self._system.penalty_jacobian,
        )
        gram = aggregation.zeros()
        aggregation.add_rows(gram, system.jacobian.rows, self.penalty[: self._size], None)
        aggregation.add_rows(gram, penalties.rows, self.penalty[self._size :], penalties.cells)
        self._cycle.update_coarse_grids(gram)

    def _to_rows(self, u: np.ndarray, out: np.ndarray) -> None:
        self._system.jacobian.apply(u, out)
        self._system.penalty_jacobian.apply(u, out[self._size :])

    def _project(self, rows: np.ndarray) -> None:
        _remove_total(rows, self._inside, self._weights)

    def _project_back(self, rows: np.ndarray) -> None:
        _remove_total(rows, self._weights, self._inside)

    def _add_transposed(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._system.jacobian.add_transposed(rows, out)
        self._system.penalty_jacobian.add_transposed(rows[self._size :], out)

    def _forces(self, u: np.ndarray, out: np.ndarray) -> None:
        """out = A·u + Rᵀ·rows."""
        self._cycle.stiffness.apply(u, out)
        self._add_transposed(self._rows, out)

    def _apply_penalised(self, u: np.ndarray, out: np.ndarray) -> None:
        self._to_rows(u, self._rows)
        self._rows *= self.penalty
        self._forces(u, out)

    def _invert_penalised(self, residual: np.ndarray, out: np.ndarray) -> None:
        # The saddle-point iteration and the curvature term both need the better inverse of a whole V-cycle.
        whole = self._system.feasibility or self._system.material.curvature
        additive_levels = 0 if whole else self._settings.additive_levels
        self._cycle(
            self._apply_penalised, residual.reshape(self._shape), out.reshape(self._shape), additive_levels
        )

    def _preconditioner(self, weight: np.ndarray) -> Operator:
        """For W + Rᵀ·diag(weight)·R."""
        if not len(self._stiff_cells):
            return self._invert_penalised
        return Deflation(self._system, self._material, weight, self._stiff_cells, self._invert_penalised)

    def _change(self, u: np.ndarray) -> np.ndarray:
        """ΠR·u, in the work array."""
        self._to_rows(u, self._rows)
        self._project(self._rows)
        return self._rows


class _CondensedSystem(_PenalisedSystem):
    def solve(
        self, force: np.ndarray, constraint_rhs: np.ndarray, forcing: float, accuracy: float, limit: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        weight, change = self._inverse(self.epsilon), np.zeros_like(constraint_rhs)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            u = x.reshape(self._shape)
            self._to_rows(u, change)
            self._project(change)
            np.multiply(change, weight, out=self._rows)
            if self._system.coarse_schur:
                self._system.coarse_schur.add_penalty_gradient(change, self._rows)
            self._project_back(self._rows)
            self._forces(u, out.reshape(self._shape))

        pressure = weight * constraint_rhs
        self._project_back(pressure)
        self._add_transposed(pressure, force)
        solution, iterations = conjugate_gradients(
            apply,
            self._preconditioner(weight),
            force.ravel(),
            forcing,
            accuracy,
            limit,
            self._settings,
        )
        u = solution.reshape(self._shape)
        return u, weight * (self._change(u) - constraint_rhs), iterations


class _SaddleSystem(_PenalisedSystem):
    """The unknowns δu and y share one flat vector."""

    def solve(
        self, force: np.ndarray, constraint_rhs: np.ndarray, forcing: float, accuracy: float, limit: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        # In stiff cells the block is solved exactly, so E can be far nearer to ε there.
        penalty = self.penalty.copy()
        penalty[self._stiff_cells] *= self._settings.deflated_stiffening
        penalty[self._size :][np.isin(self._system.penalty_jacobian.cells, self._stiff_cells)] = 1
        split, negated, invert = force.size, -penalty, self._preconditioner(penalty)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            u = x[:split].reshape(self._shape)
            _couple(self._change(u), penalty, self.epsilon, x[split:], out[split:])
            self._project_back(self._rows)
            self._forces(u, out[:split].reshape(self._shape))

        def precondition(residual: np.ndarray, out: np.ndarray) -> None:
            invert(residual[:split], out[:split])
            np.multiply(residual[split:], negated, out=out[split:])
            if self._system.coarse_schur:
                self._system.coarse_schur.add(residual[split:], -1, out[split:])

        pressure = penalty * constraint_rhs
        self._project_back(pressure)
        self._add_transposed(pressure, force)
        rhs = np.concatenate([force.ravel(), constraint_rhs])
        solution, iterations = saddle_conjugate_gradients(
            apply, precondition, rhs, split, self._size, forcing, accuracy, limit
        )
        u = solution[:split].reshape(self._shape)
        return u, solution[split:] + penalty * self._change(u), iterations


def _remove_total(rows: np.ndarray, weight: np.ndarray, pattern: np.ndarray) -> None:
    combine(1, rows, -float(weight @ rows[: len(weight)]), pattern)


@loop_kernel
def _couple(
    rows: np.ndarray, penalty: np.ndarray, epsilon: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """From rows = R·δu, write the second block of the product, and leave in ``rows`` what Rᵀ must act on."""
    for i in range(len(rows)):
        multiplier = y[i] + penalty[i] * rows[i]
        out[i] = rows[i] - epsilon[i] * multiplier
        rows[i] = multiplier + penalty[i] * out[i]
