"""Move fields between two grids that cover the same box with any numbers of cells."""

from functools import lru_cache, reduce

import numpy as np
from scipy import sparse

from ..model.grid import Grid
from ..support.compiled import parallel_for, vector_kernel


@lru_cache(maxsize=256)
def interpolation(coarse: int, fine: int, on_faces: bool, mirror: float, order: int = 2) -> sparse.csr_array:
    """Lagrange interpolation through ``order`` points along one axis of a padded field.

    Beyond the walls, a field at the centres continues as ``mirror`` times its reflection, and a field on the
    faces as minus its reflection.
    """
    first, shift = (1, 0.0) if on_faces else (0, 0.5)
    targets = np.arange(first, fine)
    position = (targets + shift) * coarse / fine - shift
    points = np.floor(position).astype(int)[:, None] + np.arange(1 - order // 2, 1 + order // 2)
    weights = np.ones(points.shape)
    for a in range(order):
        for b in set(range(order)) - {a}:
            weights[:, a] *= (position - points[:, b]) / (a - b)
    points %= 2 * coarse
    beyond = points >= coarse
    weights[beyond] *= -1 if on_faces else mirror
    points[beyond] = 2 * coarse - (1 - first) - points[beyond]
    weights[(points < first) | (points >= coarse)] = 0
    rows = np.repeat(targets + 1, order)
    matrix = sparse.csr_array((weights.ravel(), (rows, points.ravel() + 1)), shape=(fine + 2, coarse + 2))
    matrix.eliminate_zeros()
    return matrix


@lru_cache(maxsize=256)
def averaging(fine: int, coarse: int) -> sparse.csr_array:
    """Each coarse cell's mean over the fine cells that it overlaps, along one axis of a padded field."""
    cuts = np.union1d(np.arange(fine + 1) * coarse, np.arange(coarse + 1) * fine)
    pieces = (cuts[:-1] // fine + 1, cuts[:-1] // coarse + 1)
    return sparse.csr_array((np.diff(cuts) / fine, pieces), shape=(coarse + 2, fine + 2))


def prolongation_factors(coarse: Grid, fine: Grid, component: int, order: int = 2) -> list[sparse.csr_array]:
    """One matrix per axis, which together carry a displacement component into the fine grid's index units."""
    return [
        interpolation(m, n, axis == component, fine.boundary.mirror, order)
        * (n / m if axis == component else 1)
        for axis, (m, n) in enumerate(zip(coarse.shape, fine.shape, strict=True))
    ]


def _apply(factors: list[sparse.csr_array], field: np.ndarray) -> np.ndarray:
    values = field.reshape([factor.shape[1] for factor in factors])
    for factor in factors:  # each product moves its axis to the end
        values = (factor @ values.reshape(factor.shape[1], -1)).T
    return values.ravel()


def resize_displacement(u: np.ndarray, source: Grid, target: Grid, order: int = 2) -> np.ndarray:
    return np.stack(
        [_apply(prolongation_factors(source, target, k, order), u[k]) for k in range(source.ndim)]
    )


def interpolate_cells(field: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    return _apply(
        [interpolation(m, n, False, 1.0) for m, n in zip(source.shape, target.shape, strict=True)], field
    )


def average_image(image: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """An image on a coarser grid, with the same mean."""
    factors = [averaging(n, m) for n, m in zip(source.shape, target.shape, strict=True)]
    return target.cells(_apply(factors, source.from_cells(image)))


def kronecker(factors: list[sparse.csr_array]) -> sparse.csr_array:
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


class TensorProduct:
    """Adds the product with one matrix per axis to a single-precision field, without allocating fields."""

    def __init__(self, factors: list[sparse.csr_array]) -> None:
        self._lines, self._points = _fixed_width(kronecker(factors[:-1])), _fixed_width(factors[-1])
        self._line_count = self._lines[0].shape[1]
        self._source_length = factors[-1].shape[1]
        self._cost = 0.5 * self._points[0].size

    def add(self, source: np.ndarray, out: np.ndarray) -> None:
        parallel_for(
            _add_product,
            0,
            self._line_count,
            self._cost,
            *self._lines,
            *self._points,
            self._source_length,
            source,
            out,
        )


def _fixed_width(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Columns and weights, as arrays of shape (entries in the longest row, rows)."""
    matrix = matrix.tocsr()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    place = np.arange(matrix.nnz) - matrix.indptr[row]
    columns = np.zeros((place.max(initial=0) + 1, matrix.shape[0]), np.uint32)
    weights = np.zeros(columns.shape, np.float32)
    columns[place, row], weights[place, row] = matrix.indices, matrix.data
    return columns, weights


@vector_kernel
def _add_product(
    start: int,
    stop: int,
    lines: np.ndarray,
    line_weights: np.ndarray,
    points: np.ndarray,
    point_weights: np.ndarray,
    source_length: int,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    length = points.shape[1]
    mixed = np.empty(source_length, np.float32)
    for line in range(start, stop):
        for i in range(source_length):
            mixed[i] = 0
        for t in range(len(lines)):
            weight, first = line_weights[t, line], lines[t, line] * source_length
            if weight:
                for i in range(source_length):
                    mixed[i] += weight * source[np.uint64(first + i)]
        for t in range(len(points)):
            for i in range(length):
                out[np.uint64(line * length + i)] += point_weights[t, i] * mixed[points[t, i]]
