"""Linear maps between two grids that have one sparse matrix for each axis."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from .compiled import parallel_for, vector_kernel
from .window import Window

_BLOCK = 512  # columns that stay in the cache while all rows pass

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


class Factor:
    """One axis's matrix, stored by rows and by columns."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.rows, self.columns = (
            (each.indptr.astype(np.uint64), each.indices.astype(np.uint64), each.data.astype(np.float64))
            for each in (matrix, matrix.T.tocsr())
        )


class Separable:
    """The Kronecker product of ``factors``, from a small grid to a large one.

    The first axis goes last from the small grid, and first from the large one, since its rows are longest.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors

    def __call__(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        for axis in reversed(range(len(self.factors))):
            values = along(axis, self.factors[axis].rows, values, None, None if axis else out)
        return values

    def adjoint(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The transposed map, applied to ``values`` or to their product with ``weights``."""
        for axis, factor in enumerate(self.factors):
            values = along(axis, factor.columns, values, None if axis else weights, None)
        return values

    def over(self, window: Window) -> "WindowedSeparable":
        return WindowedSeparable(self, window)


class WindowedSeparable(Separable):
    """The same map, to one window of the large grid. It touches only the small grid's ``support``."""

    def __init__(self, whole: Separable, window: Window) -> None:
        parts = list(map(_rows_between, whole.factors, window.start, window.stop))
        super().__init__([factor for factor, _ in parts])
        self.support = tuple(columns for _, columns in parts)
        self._shape = tuple(factor.matrix.shape[1] for factor in whole.factors)

    def __call__(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return super().__call__(values[self.support], out)

    def adjoint(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return self.padded(super().adjoint(values, weights))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values on the support, as an array of the whole small grid."""
        if values.shape == self._shape:
            return values
        whole = np.zeros(self._shape)
        whole[self.support] = values
        return whole


@lru_cache(maxsize=1024)
def _rows_between(factor: Factor, start: int, stop: int) -> tuple[Factor, slice]:
    """Some rows of a factor, without the columns that they leave empty, and the columns that remain."""
    if stop - start == factor.matrix.shape[0]:
        return factor, slice(None)
    rows = factor.matrix[start:stop]
    columns = slice(int(rows.indices.min()), int(rows.indices.max()) + 1)
    return Factor(rows[:, columns]), columns


def along(
    axis: int, rows: Rows, values: np.ndarray, weights: np.ndarray | None, out: np.ndarray | None
) -> np.ndarray:
    """Multiply ``values``, or their product with ``weights``, by a sparse matrix along one axis."""
    before, after, count = values.shape[:axis], values.shape[axis + 1 :], len(rows[0]) - 1
    outer, inner = math.prod(before), math.prod(after)
    out = np.empty((*before, count, *after)) if out is None else out
    source = np.ascontiguousarray(values, np.float64).reshape(outer, -1, inner)
    target = out.reshape(outer, count, inner)
    if not after:
        parallel_for(_combine_entries, 0, outer, len(rows[1]), *rows, source, target)
        return out
    if weights is not None:
        weights = np.ascontiguousarray(weights, np.float64).reshape(source.shape)
    blocks, cost = outer * -(-inner // _BLOCK), 0.3 * len(rows[1]) * min(inner, _BLOCK)
    parallel_for(_combine_rows, 0, blocks, cost, *rows, source, weights, target)
    return out


@vector_kernel
def _combine_rows(
    start: int,
    stop: int,
    first: np.ndarray,
    index: np.ndarray,
    factors: np.ndarray,
    source: np.ndarray,
    weights: np.ndarray | None,
    out: np.ndarray,
) -> None:
    blocks = -(-out.shape[2] // _BLOCK)
    for task in range(start, stop):
        outer, low = np.uint64(task // blocks), np.uint64(task % blocks * _BLOCK)
        high = np.uint64(min((task % blocks + 1) * _BLOCK, out.shape[2]))
        for row in range(out.shape[1]):
            for i in range(low, high):
                out[outer, row, i] = 0
            for entry in range(first[row], first[row + 1]):
                factor, line = factors[entry], index[entry]
                for i in range(low, high):
                    weight = factor if weights is None else factor * weights[outer, line, i]
                    out[outer, row, i] += weight * source[outer, line, i]


@vector_kernel
def _combine_entries(
    start: int,
    stop: int,
    first: np.ndarray,
    index: np.ndarray,
    factors: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    for outer in range(start, stop):
        for row in range(out.shape[1]):
            total = 0.0
            for entry in range(first[row], first[row + 1]):
                total += factors[entry] * source[np.uint64(outer), index[entry], 0]
            out[np.uint64(outer), row, 0] = total
