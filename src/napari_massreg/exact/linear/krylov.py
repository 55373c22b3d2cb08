"""Krylov iterations with short recurrences, on flat single-precision vectors and without allocation."""

import math

import numpy as np

from ...core.compiled import loop_kernel, parallel_for
from ..settings import DEFAULTS, SolverSettings
from .multigrid import Operator

_DEEPEST = 0.01  # of the forcing term; single precision ends not far below


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(a @ b)


def combine(old: float, out: np.ndarray, new: float, x: np.ndarray) -> None:
    """out = old·out + new·x."""
    parallel_for(_partial_combine, 0, len(x), 0.3, np.float32(old), out, np.float32(new), x)


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    residual: np.ndarray,
    forcing: float,
    accuracy: float,
    limit: int,
    settings: SolverSettings = DEFAULTS,
) -> tuple[np.ndarray, int]:
    """Minimise a convex quadratic; every iterate is a direction of descent.

    It stops once the residual has fallen by ``forcing`` and about ``accuracy`` or less is left to gain.
    """
    solution, direction, work = np.zeros((3, len(residual)), np.float32)
    previous = goal = math.inf
    gains: list[float] = []
    for iteration in range(limit + 1):
        precondition(residual, work)
        norm = _dot(residual, work)
        if iteration == 0:
            goal = forcing**2 * norm
        left = settings.gain_per_norm * norm
        if (
            iteration >= settings.telling_iterations
        ):  # what the last third gained stands for what is still to come
            left = min(left, sum(gains[2 * iteration // 3 :]))
        if not norm > _DEEPEST**2 * goal or (norm <= goal and left <= accuracy) or iteration == limit:
            break
        combine(norm / previous, direction, 1, work)
        apply(direction, work)
        if not (curvature := _dot(direction, work)) > 0:
            break
        combine(1, solution, norm / curvature, direction)
        combine(1, residual, -norm / curvature, work)
        previous = norm
        gains.append(norm**2 / curvature / 2)
    return solution, iteration


def saddle_conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    residual: np.ndarray,
    split: int,
    cells: int,
    forcing: float,
    tolerance: float,
    limit: int,
) -> tuple[np.ndarray, int]:
    """Solve a symmetric saddle-point system whose second block starts at ``split``.

    It stops on the residual of that block's first ``cells`` rows, once it has fallen by ``forcing`` or is
    within ``tolerance`` everywhere.

    The preconditioner is indefinite like the matrix, which takes about half of MINRES's iterations. The
    iterates are then erratic, so they are averaged by quasi-minimal residual smoothing.
    """
    iterate, smoothed, direction, work = np.zeros((4, len(residual)), np.float32)
    unmet = residual[split : split + cells].copy()  # the smoothed iterate's residual in those rows
    unmet_goal = forcing**2 * _dot(unmet, unmet)
    previous = smoothed_norm = goal = math.inf
    for iteration in range(limit + 1):
        precondition(residual, work)
        primal, dual = _dot(residual[:split], work[:split]), _dot(residual[split:], work[split:])
        if not math.isfinite(norm := abs(primal) + abs(dual)):
            break
        if iteration == 0:
            goal = forcing**2 * norm
        weight = 1 / (1 + norm / smoothed_norm)
        smoothed_norm = weight * norm
        combine(1 - weight, smoothed, weight, iterate)
        combine(1 - weight, unmet, weight, residual[split : split + cells])
        met = _dot(unmet, unmet) <= unmet_goal or max(unmet.max(), -unmet.min()) <= tolerance
        if met or smoothed_norm <= 1e-6 * goal:
            break
        combine((primal + dual) / previous, direction, 1, work)
        previous = primal + dual
        apply(direction, work)
        if not (previous and (curvature := _dot(direction, work))):
            break
        combine(1, iterate, previous / curvature, direction)
        combine(1, residual, -previous / curvature, work)
    return smoothed, iteration


@loop_kernel
def _partial_combine(start: int, stop: int, old: float, out: np.ndarray, new: float, x: np.ndarray) -> None:
    for i in range(start, stop):
        out[np.uint64(i)] = old * out[np.uint64(i)] + new * x[np.uint64(i)]
