"""Sums of shifted fields, of which the matrix-free operators are made. Two kernels serve them all."""

from collections.abc import Sequence

import numpy as np

from ...core.compiled import loop_kernel, parallel_for

_BLOCK = 2048  # entries whose partial sums stay in the first-level cache
_GROUP = 6  # terms summed in one pass; it divides a stencil's size in every dimension

Terms = Sequence[tuple[float, int]]


class _Sums:
    """``sums`` gives, for each shift of the output, its terms: a coefficient and a shift of the source.

    Arrays are in single precision and are indexed flat. With ``add``, the output's values are kept.
    """

    def __init__(self, span: tuple[int, int], sums: dict[int, Terms], add: bool) -> None:
        passes = [
            (target, add or first > 0, [*terms, *[(0, 0)] * _GROUP][first : first + _GROUP])
            for target, terms in sums.items()
            for first in range(0, len(terms), _GROUP)
        ]
        self._table = np.array(
            [[target, keep, *(term[1] for term in terms)] for target, keep, terms in passes]
        )
        self._coefficients = np.array([[term[0] for term in terms] for *_, terms in passes])
        self._range = (*span, 1.5 * len(passes))


class ConstantSums(_Sums):
    """out[i + target] = Σ coefficient · source[i + shift]."""

    def __init__(self, span: tuple[int, int], sums: dict[int, Terms], add: bool) -> None:
        super().__init__(span, sums, add)
        self._coefficients = self._coefficients.astype(np.float32)

    def __call__(self, source: np.ndarray, out: np.ndarray) -> None:
        parallel_for(
            _constant_sums, *self._range, self._table, self._coefficients, source.ravel(), out.ravel()
        )


class ProductSums(_Sums):
    """out[i + target] = Σ field[i + coefficient] · source[i + shift], over a multiple of six terms."""

    def __call__(
        self, field: np.ndarray, source: np.ndarray, out: np.ndarray, absolute: bool = False
    ) -> None:
        """With ``absolute``, the field's signs are dropped."""
        flat = absolute, field.ravel(), source.ravel(), out.ravel()
        parallel_for(_product_sums, *self._range, self._table, self._coefficients, *flat)


# Indices are unsigned throughout: numba's handling of negative ones would keep the loops from vectorising.


@loop_kernel
def _constant_sums(
    start: int, stop: int, table: np.ndarray, c: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    for first in range(start, stop, _BLOCK):
        for n in range(table.shape[0]):
            target, keep = table[n, 0], table[n, 1]
            shifts = table[n, 2], table[n, 3], table[n, 4], table[n, 5], table[n, 6], table[n, 7]
            weights = c[n, 0], c[n, 1], c[n, 2], c[n, 3], c[n, 4], c[n, 5]
            for i in range(first, first + _BLOCK if first + _BLOCK < stop else stop):
                total = out[np.uint64(i + target)] if keep else np.float32(0)
                for g in range(_GROUP):
                    total += weights[g] * source[np.uint64(i + shifts[g])]
                out[np.uint64(i + target)] = total


@loop_kernel
def _product_sums(
    start: int,
    stop: int,
    table: np.ndarray,
    c: np.ndarray,
    absolute: bool,
    field: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(start, stop, _BLOCK):
        for n in range(table.shape[0]):
            target, keep = table[n, 0], table[n, 1]
            shifts = table[n, 2], table[n, 3], table[n, 4], table[n, 5], table[n, 6], table[n, 7]
            places = c[n, 0], c[n, 1], c[n, 2], c[n, 3], c[n, 4], c[n, 5]
            for i in range(first, first + _BLOCK if first + _BLOCK < stop else stop):
                total = out[np.uint64(i + target)] if keep else np.float32(0)
                for g in range(_GROUP):
                    entry = field[np.uint64(i + places[g])]
                    total += (abs(entry) if absolute else entry) * source[np.uint64(i + shifts[g])]
                out[np.uint64(i + target)] = total
