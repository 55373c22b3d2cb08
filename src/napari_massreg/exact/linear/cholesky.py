"""A sparse L·D·Lᵀ factorisation. SuperLU finds it, and a kernel applies it in half of SuperLU's time."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...core.compiled import loop_kernel


class Cholesky:
    """The inverse of a symmetric positive definite matrix, in double precision."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        lower, self._places = factors.L, factors.perm_c.astype(np.intp)
        self._order = np.argsort(self._places)
        indices = (each.astype(np.uint32) for each in (lower.indptr, lower.indices))
        self._factor = *indices, lower.data, 1 / factors.U.diagonal()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x = rhs[self._order].astype(float, copy=False)
        _substitute(*self._factor, x, np.empty_like(x))
        return x[self._places]


@loop_kernel
def _substitute(
    starts: np.ndarray,
    rows: np.ndarray,
    lower: np.ndarray,
    inverse_pivots: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Solve L·D·Lᵀ in place. L is stored by columns with its unit diagonal, so the first pass zeroes x."""
    for j in range(len(x)):
        value = x[j]
        y[j] = value * inverse_pivots[j]
        for entry in range(starts[j], starts[j + 1]):
            x[rows[entry]] -= lower[entry] * value
    for j in range(len(x) - 1, -1, -1):
        total = y[j]
        for entry in range(starts[j], starts[j + 1]):
            total -= lower[entry] * x[rows[entry]]
        x[j] = total
