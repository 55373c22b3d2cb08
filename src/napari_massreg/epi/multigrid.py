"""Solve with a seven-point matrix whose strongest couplings run along the lines.

The smoother solves whole lines, so only the two axes across them are coarsened.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.compiled import parallel_for, vector_kernel
from ..exact.linear.krylov import conjugate_gradients

_MOST_ITERATIONS = 50
_DAMPING = 1e-6  # of the diagonal; keeps the matrix definite in single precision


@dataclass(frozen=True)
class LineMatrix:
    """A tridiagonal matrix for each line, plus a graph Laplacian that ties it to its four neighbours.

    ``entries`` has shape (4, rows, columns, n): the lines' diagonal, and minus the entry for the next unknown
    along the line, in the next row and in the next column. Those that point beyond the grid are 0.
    """

    entries: np.ndarray
    spacing: tuple[float, ...]  # between rows, and between columns

    def coarsened(self) -> tuple["LineMatrix", tuple[int, int]]:
        """Merge pairs of lines along the finer of the two axes, or both; also return the two factors."""
        _, rows, columns, n = self.entries.shape
        steps = [h if count > 1 else math.inf for h, count in zip(self.spacing, (rows, columns), strict=True)]
        p, q = (2 if h < 1.5 * min(steps) else 1 for h in steps)
        coarse = np.zeros((4, -(-rows // p), -(-columns // q), n), np.float32)
        _merge(self.entries, p, q, coarse)
        return LineMatrix(coarse, (p * self.spacing[0], q * self.spacing[1])), (p, q)


class LineMultigrid:
    """Conjugate gradients, preconditioned by a V-cycle with symmetric line Gauss-Seidel."""

    def __init__(self, matrix: LineMatrix) -> None:
        self._entries, self._shape = matrix.entries, matrix.entries.shape[1:]
        self._diagonal, self._pivots = np.empty((2, *self._shape), np.float32)
        self._over_rows(_factorise, self._entries, self._diagonal, self._pivots)
        self._coarse = None
        if self._shape[:2] != (1, 1):
            coarse, self._factors = matrix.coarsened()
            self._coarse = LineMultigrid(coarse)

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """The solution, to a relative ``tolerance``, and the number of iterations."""
        flat = rhs.astype(np.float32).ravel()
        x, count = conjugate_gradients(self.multiply, self._cycle, flat, tolerance, np.inf, _MOST_ITERATIONS)
        return x.reshape(self._shape), count

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._over_rows(_multiply, self._entries, self._diagonal, *(v.reshape(self._shape) for v in (x, out)))

    def _cycle(self, rhs: np.ndarray, out: np.ndarray) -> None:
        rhs, x = rhs.reshape(self._shape), out.reshape(self._shape)
        x[...] = 0
        for parity in (0, 1):
            self._over_rows(_relax, self._entries, self._pivots, rhs, x, parity)
        if self._coarse is not None:
            coarse_rhs, correction = np.zeros((2, *self._coarse._shape), np.float32)
            _restrict_residual(self._entries, x, *self._factors, coarse_rhs)
            self._coarse._cycle(coarse_rhs, correction)
            _prolong(correction, *self._factors, x)
            for parity in (1, 0):
                self._over_rows(_relax, self._entries, self._pivots, rhs, x, parity)

    def _over_rows(self, function: Callable[..., None], *args: Any) -> None:
        parallel_for(function, 0, self._shape[0], 2.0 * self._shape[1] * self._shape[2], *args)


@vector_kernel
def _merge(fine: np.ndarray, p: int, q: int, coarse: np.ndarray) -> None:
    """Galerkin's product, but for the ties, which lines twice as far apart need only half as stiff."""
    for i in range(fine.shape[1]):
        for j in range(fine.shape[2]):
            weights = (1.0, 1.0, (i % p == p - 1) / p, (j % q == q - 1) / q)
            for entry in range(4):
                source, target = fine[entry, i, j], coarse[entry, i // p, j // q]
                for k in range(len(source)):
                    target[k] += np.float32(weights[entry]) * source[k]


@vector_kernel
def _factorise(first: int, last: int, entries: np.ndarray, diagonal: np.ndarray, pivots: np.ndarray) -> None:
    """The whole diagonal, and the inverse pivots of each line's block."""
    for i in range(first, last):
        for j in range(entries.shape[2]):
            eliminated = 0.0
            for k in range(entries.shape[3]):
                # Index −1 finds the zeros that point beyond the grid.
                ties = entries[2, i, j, k] + entries[2, i - 1, j, k]
                ties += entries[3, i, j, k] + entries[3, i, j - 1, k]
                diagonal[i, j, k] = (entries[0, i, j, k] + ties) * (1 + _DAMPING)
                pivots[i, j, k] = pivot = 1 / (diagonal[i, j, k] - eliminated)
                eliminated = pivot * entries[1, i, j, k] * entries[1, i, j, k]


@vector_kernel
def _add_neighbours(entries: np.ndarray, x: np.ndarray, i: int, j: int, out: np.ndarray) -> None:
    """Add the pull of the four lines around line (i, j)."""
    below, right = min(i + 1, x.shape[0] - 1), min(j + 1, x.shape[1] - 1)
    a, b, c, d = entries[2, i - 1, j], entries[2, i, j], entries[3, i, j - 1], entries[3, i, j]
    p, q, r, s = x[i - 1, j], x[below, j], x[i, j - 1], x[i, right]
    for k in range(len(out)):
        out[k] += a[k] * p[k] + b[k] * q[k] + c[k] * r[k] + d[k] * s[k]


@vector_kernel
def _multiply(
    first: int, last: int, entries: np.ndarray, diagonal: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for i in range(first, last):
        for j in range(x.shape[1]):
            line, own, along, result = x[i, j], diagonal[i, j], entries[1, i, j], out[i, j]
            result[0] = 0
            for k in range(len(line) - 1):
                result[k + 1] = along[k] * line[k]
            for k in range(len(line) - 1):
                result[k] += along[k] * line[k + 1]
            _add_neighbours(entries, x, i, j, result)
            for k in range(len(line)):
                result[k] = own[k] * line[k] - result[k]


@vector_kernel
def _relax(
    first: int,
    last: int,
    entries: np.ndarray,
    pivots: np.ndarray,
    rhs: np.ndarray,
    x: np.ndarray,
    parity: int,
) -> None:
    """Solve for the lines on one colour of a chequerboard, by Thomas's algorithm."""
    n = x.shape[2]
    work, ratios = np.empty(n, np.float32), np.empty(n, np.float32)
    for i in range(first, last):
        for j in range((i + parity) % 2, x.shape[1], 2):
            line, inverse, along, given = x[i, j], pivots[i, j], entries[1, i, j], rhs[i, j]
            for k in range(n):
                work[k], ratios[k] = given[k], along[k] * inverse[k]
            _add_neighbours(entries, x, i, j, work)
            carried = np.float32(0)
            for k in range(n):
                carried += work[k]
                work[k] = carried * inverse[k]
                carried *= ratios[k]
            for step in range(n):
                back = np.uint64(n - 1 - step)
                line[back] = carried = work[back] + ratios[back] * carried


@vector_kernel
def _restrict_residual(entries: np.ndarray, x: np.ndarray, p: int, q: int, coarse: np.ndarray) -> None:
    """After one sweep from zero, all that is unmet is the second colour's pull on the first."""
    for i in range(x.shape[0]):
        for j in range(i % 2, x.shape[1], 2):
            _add_neighbours(entries, x, i, j, coarse[i // p, j // q])


@vector_kernel
def _prolong(coarse: np.ndarray, p: int, q: int, x: np.ndarray) -> None:
    """Only to the first colour, since the next sweep starts by replacing the second."""
    for i in range(x.shape[0]):
        for j in range(i % 2, x.shape[1], 2):
            line, correction = x[i, j], coarse[i // p, j // q]
            for k in range(len(line)):
                line[k] += correction[k]
