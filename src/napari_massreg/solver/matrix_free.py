"""The KKT solver that registrations use: matrix-free, in single precision, with short recurrences.

The fold penalty's rows join the constraint's as rows R of compliance ε and 1. One multigrid cycle for
H = W + RᵀE⁻¹R, with a diagonal E a little above that compliance, preconditions both kinds of step:

- A descent step has a moderate ε, so δp is eliminated and conjugate gradients solve W + Rᵀε⁻¹R.
- A feasibility step has ε near 0. The substitution δp = y + E⁻¹R·δu turns the first block into roughly H, and
  diag(H, −E) preconditions the whole.
"""

import math

import numpy as np

from ..model.elasticity import Material
from ..model.grid import Grid
from ..support.compiled import vector_kernel
from .cycle import PenaltyCycle
from .krylov import conjugate_gradients, saddle_conjugate_gradients
from .seepage import PENALTY_WEIGHT
from .subproblem import Direction, Subproblem

_PENALTY_STIFFNESS = (
    48.0  # of a row in H, where A's largest eigenvalue is about 16; more defeats the smoother
)
_MOST_ITERATIONS = 300


class MatrixFreeSolver:
    def __init__(self, grid: Grid, material: Material) -> None:
        self._cycle = PenaltyCycle(grid, material)
        self._limit = int(_MOST_ITERATIONS * min(math.sqrt(1 + material.lam / 10), 10))

    def solve(self, system: Subproblem, forcing: float) -> Direction:
        grid = system.grid
        # The system is linear: scaling it to order 1 keeps a tiny mismatch clear of underflow.
        scale = max(float(abs(system.mismatch).max()), float(abs(system.force).max()))
        if scale == 0:
            return Direction(grid.zeros(grid.ndim), grid.zeros(), 0)
        operator = (_Saddle if system.feasibility else _Condensed)(system, self._cycle)
        force, wanted = (system.force / scale).astype(np.float32), np.zeros_like(operator.penalty)
        wanted[: grid.size] = system.mismatch / -scale
        u, multiplier, iterations = operator.solve(
            force, wanted, forcing, system.energy_accuracy / scale**2, self._limit
        )
        return Direction(scale * u.astype(float), scale * multiplier[: grid.size].astype(float), iterations)


class _Rows:
    """W and R of one system, with the cycle set up for them."""

    def __init__(self, system: Subproblem, cycle: PenaltyCycle) -> None:
        grid, thin = system.grid, system.thin_simplices
        self._system, self._cycle, self._size = system, cycle, grid.size
        self._shape, self._strides = (grid.ndim, grid.size), np.array(grid.strides)
        self._share, self._inside = system.share.astype(np.float32), grid.is_cell.astype(np.float32)
        self._damped = np.flatnonzero(system.damping)
        self._damping = system.damping[self._damped].astype(np.float32)
        self.compliance = np.concatenate(
            [grid.is_cell * system.stabilisation, np.ones(len(thin.cells))], dtype=np.float32
        )
        rows_in_cell = np.bincount(thin.cells)[thin.cells]
        norms = np.concatenate(
            [system.jacobian.squared_norms(), thin.squared_norms() * rows_in_cell], dtype=np.float32
        )
        self.penalty = self._inverse(self.compliance + norms / (_PENALTY_STIFFNESS * cycle.stiffness))  # E⁻¹
        self._rows = np.zeros_like(self.penalty)
        self._update_cycle()

    def _inverse(self, compliance: np.ndarray) -> np.ndarray:
        return np.divide(1, compliance, out=np.zeros_like(compliance), where=self.compliance > 0)

    def _update_cycle(self) -> None:
        system, gathering, thin = self._system, self._cycle.gatherings[0], self._system.thin_simplices
        of_cells, of_simplices = self.penalty[: self._size], self.penalty[self._size :]
        row_sums, gram = np.zeros(self._shape, np.float32), gathering.zeros()
        system.jacobian.add_row_sum_bound(of_cells, row_sums)
        gathering.add_rows(gram, system.jacobian.rows, of_cells, None)
        thin.add_row_sum_bound(of_simplices, row_sums)
        gathering.add_rows(gram, thin.rows, of_simplices, thin.cells)
        if len(self._damped):
            _add_damping(self._damped, self._damping, self._strides, np.ones_like(row_sums), row_sums)
            gathering.add_damping(gram, system.damping)
        self._cycle.update(row_sums, gram)

    def _to_rows(self, u: np.ndarray) -> None:
        self._system.jacobian.apply(u, self._rows)
        self._system.thin_simplices.apply(u, self._rows[self._size :])

    def _project(self, rows: np.ndarray) -> None:
        _remove_total(rows, self._inside, self._share)

    def _project_back(self, rows: np.ndarray) -> None:
        _remove_total(rows, self._share, self._inside)

    def _add_pull(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._system.jacobian.add_transposed(rows, out)
        self._system.thin_simplices.add_transposed(rows[self._size :], out)

    def _forces(self, u: np.ndarray, out: np.ndarray) -> None:
        """out = (A + damping)·u + Rᵀ·rows."""
        self._cycle.elasticity.apply(u, out)
        _add_damping(self._damped, self._damping, self._strides, u, out)
        self._add_pull(self._rows, out)

    def _apply_penalised(self, u: np.ndarray, out: np.ndarray) -> None:
        self._to_rows(u)
        self._rows *= self.penalty
        self._forces(u, out)

    def _invert_penalised(self, residual: np.ndarray, out: np.ndarray) -> None:
        self._cycle(self._apply_penalised, residual.reshape(self._shape), out.reshape(self._shape))

    def _change(self, u: np.ndarray) -> np.ndarray:
        """ΠR·u, in the work array."""
        self._to_rows(u)
        self._project(self._rows)
        return self._rows


class _Condensed(_Rows):
    def solve(
        self, force: np.ndarray, wanted: np.ndarray, forcing: float, accuracy: float, limit: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        weight, change = self._inverse(self.compliance), np.zeros_like(wanted)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            u = x.reshape(self._shape)
            change[:] = self._change(u)
            self._rows *= weight
            if self._system.seepage:
                self._system.seepage.add(change, PENALTY_WEIGHT, self._rows)
            self._project_back(self._rows)
            self._forces(u, out.reshape(self._shape))

        pull = weight * wanted
        self._project_back(pull)
        self._add_pull(pull, force)
        solution, iterations = conjugate_gradients(
            apply, self._invert_penalised, force.ravel(), forcing, accuracy, limit
        )
        u = solution.reshape(self._shape)
        return u, weight * (self._change(u) - wanted), iterations


class _Saddle(_Rows):
    """The unknowns δu and y share one flat vector."""

    def solve(
        self, force: np.ndarray, wanted: np.ndarray, forcing: float, accuracy: float, limit: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        split, negated = force.size, -self.penalty

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            u = x[:split].reshape(self._shape)
            _couple(self._change(u), self.penalty, self.compliance, x[split:], out[split:])
            self._project_back(self._rows)
            self._forces(u, out[:split].reshape(self._shape))

        def precondition(residual: np.ndarray, out: np.ndarray) -> None:
            self._invert_penalised(residual[:split], out[:split])
            np.multiply(residual[split:], negated, out=out[split:])
            if self._system.seepage:
                self._system.seepage.add(residual[split:], -1, out[split:])

        pull = self.penalty * wanted
        self._project_back(pull)
        self._add_pull(pull, force)
        rhs = np.concatenate([force.ravel(), wanted])
        solution, iterations = saddle_conjugate_gradients(apply, precondition, rhs, split, forcing, limit)
        u = solution[:split].reshape(self._shape)
        return u, solution[split:] + self.penalty * self._change(u), iterations


@vector_kernel
def _remove_total(rows: np.ndarray, weight: np.ndarray, pattern: np.ndarray) -> None:
    total = 0.0
    for i in range(len(weight)):
        total += weight[i] * rows[i]
    for i in range(len(weight)):
        rows[i] -= np.float32(total) * pattern[i]


@vector_kernel
def _couple(
    rows: np.ndarray, penalty: np.ndarray, compliance: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """From rows = R·δu, write the second block of the product, and leave in ``rows`` what Rᵀ must act on."""
    for i in range(len(rows)):
        multiplier = y[i] + penalty[i] * rows[i]
        out[i] = rows[i] - compliance[i] * multiplier
        rows[i] = multiplier + penalty[i] * out[i]


@vector_kernel
def _add_damping(
    cells: np.ndarray, damping: np.ndarray, strides: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(strides)):
        for n in range(len(cells)):
            lower, upper = np.uint64(cells[n]), np.uint64(cells[n] + strides[k])
            force = np.float32(0.25) * damping[n] * (u[k, lower] + u[k, upper])
            out[k, lower] += force
            out[k, upper] += force
