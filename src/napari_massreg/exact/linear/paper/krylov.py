"""GMRES, preconditioned from the right so that it measures the system's own residual."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg

Operator = Callable[[np.ndarray], np.ndarray]

_RESTART, _CYCLES = 100, 3
_ROUNDING = 1e-12  # no share of the right-hand side below this can be resolved


def gmres(operator: Operator, precondition: Operator, rhs: np.ndarray, goal: float) -> tuple[np.ndarray, int]:
    """A solution with a residual below ``goal``, or the best after 300 iterations; and their number."""
    residuals: list[float] = []
    combined = linalg.LinearOperator((len(rhs),) * 2, lambda y: operator(precondition(y)), dtype=float)
    solution, _ = linalg.gmres(
        combined,
        rhs,
        rtol=_ROUNDING,
        atol=goal,
        restart=_RESTART,
        maxiter=_CYCLES,
        callback=residuals.append,
        callback_type="pr_norm",
    )
    return precondition(solution), len(residuals)
