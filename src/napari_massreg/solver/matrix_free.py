"""The KKT solver that registrations use: matrix-free, in single precision, with short recurrences.

The fold penalty's rows join the constraint's as rows R of compliance ε and 1. With a diagonal E a little above
that compliance, the substitution δp = y + E⁻¹R·δu turns the first block into roughly H = W + RᵀE⁻¹R, and
diag(H, −E) preconditions the whole. Conjugate gradients run on this symmetric indefinite pair, and
quasi-minimal residual smoothing evens out their iterates.
"""

import math

import numpy as np

from ..compiled import spread, vector_kernel
from ..model.elasticity import Material
from ..model.grid import Grid
from .cycle import PenaltyCycle, TUNE
from .subproblem import Direction, Subproblem

TUNE.update(gam=4.0, maxit=300, pn=1.0)


class MatrixFreeSolver:
    def __init__(self, grid: Grid, material: Material) -> None:
        self._cycle = PenaltyCycle(grid, material)

    def solve(self, system: Subproblem, forcing: float) -> Direction:
        operator = _Transformed(system, self._cycle)
        grid, split = system.grid, operator.split
        # The system is linear: scaling it to order 1 keeps a tiny mismatch clear of underflow.
        scale = max(float(abs(system.mismatch).max()), float(abs(system.force).max()))
        if scale == 0:
            return Direction(grid.zeros(grid.ndim), grid.zeros(), 0)
        solution, iterations = _conjugate_gradients(operator, operator.right_hand_side(scale), forcing)
        u = solution[:split].reshape(grid.ndim, -1)
        return Direction(
            scale * u.astype(float), scale * operator.multiplier(solution).astype(float), iterations
        )


class _Transformed:
    """The system in the unknowns (δu, y), which share one flat vector."""

    def __init__(self, system: Subproblem, cycle: PenaltyCycle) -> None:
        grid, thin = system.grid, system.thin_simplices
        self.system, self.cycle, self.split = system, cycle, grid.ndim * grid.size
        self._shape = (grid.ndim, grid.size)
        self._share = system.share.astype(np.float32)
        self._damped = np.flatnonzero(system.damping)
        self._damping = system.damping[self._damped].astype(np.float32)
        self._strides = np.array(grid.strides)
        stiffness = 8 * TUNE["gam"]
        rows_in_cell = np.bincount(thin.cells)[thin.cells]
        self._compliance = np.concatenate(
            [grid.is_cell * system.stabilisation, np.ones(len(thin.cells))], dtype=np.float32
        )
        softened = self._compliance + np.concatenate(
            [system.jacobian.squared_norms() / stiffness, thin.squared_norms() * rows_in_cell / stiffness],
            dtype=np.float32,
        )
        self.penalty = np.divide(1, softened, out=np.zeros_like(softened), where=self._compliance > 0)  # E⁻¹
        self._rows = np.zeros_like(self.penalty)
        self._update_cycle()

    def _update_cycle(self) -> None:
        system, gathering, size = self.system, self.cycle.gatherings[0], self._shape[1]
        row_sums, gram = np.zeros(self._shape, np.float32), gathering.zeros()
        system.jacobian.add_row_sum_bound(self.penalty[:size], row_sums)
        gathering.add_rows(gram, system.jacobian.rows, self.penalty[:size], None)
        if len(system.thin_simplices.cells):
            system.thin_simplices.add_row_sum_bound(self.penalty[size:], row_sums)
            gathering.add_rows(
                gram, system.thin_simplices.rows, self.penalty[size:], system.thin_simplices.cells
            )
        if len(self._damped):
            self._add_damping(np.ones_like(row_sums), row_sums)
            gathering.add_damping(gram, system.damping)
        self.cycle.update(self._apply_penalised, row_sums, gram)

    def _add_damping(self, u: np.ndarray, out: np.ndarray) -> None:
        _add_damping(self._damped, self._damping, self._strides, u, out)

    def _to_rows(self, u: np.ndarray) -> None:
        self.system.jacobian.apply(u, self._rows)
        self.system.thin_simplices.apply(u, self._rows[self._shape[1] :])

    def _forces(self, u: np.ndarray, out: np.ndarray) -> None:
        """out = (A + damping)·u + Rᵀ·rows."""
        self.cycle.elasticity.apply(u, out)
        self._add_damping(u, out)
        self.system.jacobian.add_transposed(self._rows, out)
        self.system.thin_simplices.add_transposed(self._rows[self._shape[1] :], out)

    def _apply_penalised(self, u: np.ndarray, out: np.ndarray) -> None:
        self._to_rows(u)
        self._rows *= self.penalty
        self._forces(u, out)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        u = x[: self.split].reshape(self._shape)
        self._to_rows(u)
        _couple(self._rows, self._share, self.penalty, self._compliance, x[self.split :], out[self.split :])
        self._forces(u, out[: self.split].reshape(self._shape))

    def precondition(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Apply diag(H, E)⁻¹; the Krylov loop supplies the second block's sign."""
        self.cycle(residual[: self.split].reshape(self._shape), out[: self.split].reshape(self._shape))
        np.multiply(residual[self.split :], self.penalty, out=out[self.split :])

    def right_hand_side(self, scale: float) -> np.ndarray:
        system, size = self.system, self._shape[1]
        rhs = np.zeros(self.split + len(self.penalty), np.float32)
        rhs[: self.split] = system.force.ravel() / scale
        rhs[self.split : self.split + size] = system.mismatch / -scale
        pull = rhs[self.split : self.split + size] * self.penalty[:size]
        pull -= system.grid.is_cell * np.dot(self._share, pull)
        system.jacobian.add_transposed(pull, rhs[: self.split].reshape(self._shape))
        return rhs

    def multiplier(self, x: np.ndarray) -> np.ndarray:
        size, is_cell = self._shape[1], self.system.grid.is_cell
        self._to_rows(x[: self.split].reshape(self._shape))
        change = self._rows[:size] * is_cell
        return x[self.split : self.split + size] + self.penalty[:size] * (change - self._share * change.sum())


def _conjugate_gradients(
    operator: _Transformed, residual: np.ndarray, forcing: float
) -> tuple[np.ndarray, int]:
    split, size = operator.split, len(residual)
    iterate, smoothed, direction, product, preconditioned = np.zeros((5, size), np.float32)
    unmet = residual[split:].copy()  # the smoothed iterate's residual in the constraint

    def dot(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> float:
        return sum(spread(_dot, start, stop, 0.2, a, b))

    unmet_goal = forcing**2 * dot(unmet, unmet, 0, size - split)
    previous = smoothed_norm = goal = math.inf
    length = 0.0
    for iteration in range(TUNE["maxit"] + 1):
        operator.precondition(residual, preconditioned)
        primal, dual = dot(residual, preconditioned, 0, split), dot(residual, preconditioned, split, size)
        norm = abs(primal) + dual
        if not math.isfinite(norm):
            break
        if iteration == 0:
            goal = (TUNE["pn"] * forcing) ** 2 * norm
        weight = 1 / (1 + norm / smoothed_norm)
        smoothed_norm = weight * norm
        unmet_norm = _blend(unmet, residual[split:], np.float32(weight))
        ratio, previous = (primal - dual) / previous, primal - dual
        factors = np.float32(length), np.float32(weight), np.float32(ratio)
        spread(_advance, 0, size, 0.8, split, *factors, preconditioned, direction, iterate, smoothed)
        if (smoothed_norm <= goal and unmet_norm <= unmet_goal) or smoothed_norm <= 1e-6 * goal:
            break
        operator.apply(direction, product)
        curvature = dot(direction, product, 0, size)
        if curvature == 0 or previous == 0:
            break
        length = previous / curvature
        spread(_subtract, 0, size, 0.3, np.float32(length), product, residual)
    return smoothed, iteration


@vector_kernel
def _couple(
    rows: np.ndarray,
    share: np.ndarray,
    penalty: np.ndarray,
    compliance: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    """From rows = R·δu, write the second block of the product, and leave in ``rows`` what Rᵀ must act on."""
    total = 0.0
    for i in range(len(share)):
        total += rows[i] if compliance[i] > 0 else np.float32(0)
    for i in range(len(share)):
        rows[i] -= share[i] * np.float32(total)
    for i in range(len(rows)):
        change = rows[i] if compliance[i] > 0 else np.float32(0)
        multiplier = y[i] + penalty[i] * change
        out[i] = change - compliance[i] * multiplier
        rows[i] = multiplier + penalty[i] * out[i]
    total = 0.0
    for i in range(len(share)):
        total += share[i] * rows[i]
    for i in range(len(share)):
        rows[i] -= np.float32(total) if compliance[i] > 0 else np.float32(0)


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


@vector_kernel
def _dot(start: int, stop: int, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(start, stop):
        total += a[np.uint64(i)] * b[np.uint64(i)]
    return total


@vector_kernel
def _subtract(start: int, stop: int, factor: float, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        out[np.uint64(i)] -= factor * x[np.uint64(i)]


@vector_kernel
def _blend(old: np.ndarray, new: np.ndarray, weight: float) -> float:
    """Move ``old`` towards ``new`` and return its squared norm."""
    total = 0.0
    for i in range(len(old)):
        old[i] += weight * (new[i] - old[i])
        total += old[i] * old[i]
    return total


@vector_kernel
def _advance(
    start: int,
    stop: int,
    split: int,
    length: float,
    weight: float,
    ratio: float,
    preconditioned: np.ndarray,
    direction: np.ndarray,
    iterate: np.ndarray,
    smoothed: np.ndarray,
) -> None:
    """Take the last step, blend it into the smoothed iterate, and turn to the next direction."""
    for index in range(start, stop):
        i = np.uint64(index)
        iterate[i] += length * direction[i]
        smoothed[i] += weight * (iterate[i] - smoothed[i])
        direction[i] = ratio * direction[i] + (preconditioned[i] if index < split else -preconditioned[i])
