"""Move fields between two grids that cover the same box with any numbers of cells."""

from functools import lru_cache, reduce

import numpy as np
from scipy import sparse

from ..core.compiled import loop_kernel, parallel_for
from ..core.grid import Grid
from ..core.pyramid import apply_factors


@lru_cache(maxsize=256)
def interpolation(coarse: int, fine: int, on_faces: bool, mirror: float, order: int = 2) -> sparse.csr_array:
    """Lagrange interpolation through ``order`` points along one axis of a padded field.

    Beyond the walls, a field at the centres continues as ``mirror`` times its reflection, and a field on the
    faces as minus its reflection.
    """
    first, shift = (1, 0.0) if on_faces else (0, 0.5)
    position = (np.arange(first, fine) + shift) * coarse / fine - shift
    points = np.floor(position).astype(int)[:, None] + np.arange(1 - order // 2, 1 + order // 2)
    weights = np.ones(points.shape)
    for a in range(order):
        for b in set(range(order)) - {a}:
            weights[:, a] *= (position - points[:, b]) / (a - b)
    return _folded_at_walls(points, weights, coarse, on_faces, mirror)


@lru_cache(maxsize=256)
def spline_interpolation(coarse: int, fine: int, on_faces: bool) -> sparse.csr_array:
    """A quadratic spline's values on the fine faces, or a linear one's means over the fine cells.

    The second is the derivative of the first, so together they add no divergence to a displacement.
    """
    faces = np.arange(fine + 1)[:, None] * coarse / fine
    lower, upper = faces[:-1], faces[1:]
    points = np.floor(lower).astype(int) + np.arange(-1, 3)

    def below(x: np.ndarray) -> np.ndarray:
        """The integral of the hat function up to x."""
        x = np.clip(x, -1, 1)
        return 0.5 + x - x * abs(x) / 2

    if on_faces:
        weights = below(lower - points + 0.5) - below(lower - points - 0.5)
        return _folded_at_walls(points[1:], weights[1:], coarse, on_faces, 1.0)
    weights = (below(upper - points - 0.5) - below(lower - points - 0.5)) * fine / coarse
    return _folded_at_walls(points, weights, coarse, on_faces, 1.0)


def _folded_at_walls(
    points: np.ndarray, weights: np.ndarray, coarse: int, on_faces: bool, mirror: float
) -> sparse.csr_array:
    """The matrix with a row of weights for each fine unknown, whose points may lie beyond the walls."""
    first = int(on_faces)
    fine = first + len(points)
    points %= 2 * coarse
    beyond = points >= coarse
    weights[beyond] *= -1 if on_faces else mirror
    points[beyond] = 2 * coarse - (1 - first) - points[beyond]
    weights[(points < first) | (points >= coarse)] = 0
    rows = np.repeat(np.arange(first, fine) + 1, points.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, points.ravel() + 1)), shape=(fine + 2, coarse + 2))
    matrix.eliminate_zeros()
    return matrix


def prolongation_factors(coarse: Grid, fine: Grid, component: int, order: int = 2) -> list[sparse.csr_array]:
    """One matrix per axis, which together carry a displacement component into the fine grid's index units."""
    return [
        interpolation(m, n, axis == component, fine.boundary.mirror, order)
        * (n / m if axis == component else 1)
        for axis, (m, n) in enumerate(zip(coarse.shape, fine.shape, strict=True))
    ]


def solenoidal_prolongation_factors(coarse: Grid, fine: Grid, component: int) -> list[sparse.csr_array]:
    """Like `prolongation_factors`, but a displacement that is free of divergence stays so."""
    return [
        (
            spline_interpolation(m, n, axis == component)
            if m < n
            else interpolation(m, n, axis == component, 1.0)
        )
        * (n / m if axis == component else 1)
        for axis, (m, n) in enumerate(zip(coarse.shape, fine.shape, strict=True))
    ]


def resize_displacement(u: np.ndarray, source: Grid, target: Grid, order: int = 2) -> np.ndarray:
    return np.stack(
        [apply_factors(prolongation_factors(source, target, k, order), u[k]) for k in range(source.ndim)]
    )


def interpolate_cells(field: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    return apply_factors(
        [interpolation(m, n, False, 1.0) for m, n in zip(source.shape, target.shape, strict=True)], field
    )


def kronecker(factors: list[sparse.csr_array]) -> sparse.csr_array:
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)


class TensorProduct:
    """Adds the product with one matrix per axis to a single-precision field.

    With several lists of ``factors``, the field has a component for each. Whole lines are mixed far faster
    than the points along them, so the points are mixed on whichever side has fewer lines.
    """

    def __init__(self, *factors: list[sparse.csr_array]) -> None:
        across = [kronecker(each[:-1]) for each in factors]
        self._lines = _stacked([_taps(each) for each in across])
        self._points = _stacked([_taps(each[-1]) for each in factors])
        (lines, source_lines), (length, source_length) = across[0].shape, factors[0][-1].shape
        self._source, self._out = (len(factors), source_lines, source_length), (len(factors), lines, length)
        self._refines = lines > source_lines
        self._between = len(factors), *((source_lines, length) if self._refines else (lines, source_length))

    def add(self, source: np.ndarray, out: np.ndarray) -> None:
        between = np.zeros(self._between, np.float32)
        steps = [(_add_points, self._points, 0.5), (_add_lines, self._lines, 0.1)]
        fields = source.reshape(self._source), between, out.reshape(self._out)
        for n, (kernel, taps, nanoseconds) in enumerate(steps if self._refines else steps[::-1]):
            count, lines, length = fields[n + 1].shape
            cost = nanoseconds * count * length * taps[0].shape[1]
            parallel_for(kernel, 0, lines, cost, *taps, fields[n], fields[n + 1])


Taps = tuple[np.ndarray, np.ndarray]  # columns and weights, each (entries in the longest row, rows)


def _taps(matrix: sparse.csr_array) -> Taps:
    matrix = matrix.tocsr()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    place = np.arange(matrix.nnz) - matrix.indptr[row]
    columns = np.zeros((place.max(initial=0) + 1, matrix.shape[0]), np.uint32)
    weights = np.zeros(columns.shape, np.float32)
    columns[place, row], weights[place, row] = matrix.indices, matrix.data
    return columns, weights


def _stacked(components: list[Taps]) -> Taps:
    """Padded with zero weights to one even number of taps."""
    count, rows = max(len(columns) for columns, _ in components), components[0][0].shape[1]
    shape = len(components), count + count % 2, rows
    columns, weights = np.zeros(shape, np.uint32), np.zeros(shape, np.float32)
    for k, (own_columns, own_weights) in enumerate(components):
        columns[k, : len(own_columns)], weights[k, : len(own_columns)] = own_columns, own_weights
    return columns, weights


@loop_kernel
def _add_lines(
    start: int, stop: int, lines: np.ndarray, weights: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    for k in range(out.shape[0]):
        for line in range(start, stop):
            for t in range(0, lines.shape[1], 2):
                a, b = lines[k, t, line], lines[k, t + 1, line]
                of_a, of_b = weights[k, t, line], weights[k, t + 1, line]
                if (of_a != 0) | (of_b != 0):
                    for i in range(out.shape[2]):
                        out[k, line, i] += of_a * source[k, a, i] + of_b * source[k, b, i]


@loop_kernel
def _add_points(
    start: int, stop: int, points: np.ndarray, weights: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    """Four lines at a time share the loads of the taps. Past the last line, it is written again alike."""
    for k in range(out.shape[0]):
        for first in range(start, stop, 4):
            a, last = np.uint64(first), np.uint64(stop - 1)
            b = np.uint64(first + 1) if first + 1 < stop else last
            c = np.uint64(first + 2) if first + 2 < stop else last
            d = np.uint64(first + 3) if first + 3 < stop else last
            for t in range(0, points.shape[1], 2):
                for i in range(out.shape[2]):
                    p, q, of_p, of_q = (
                        points[k, t, i],
                        points[k, t + 1, i],
                        weights[k, t, i],
                        weights[k, t + 1, i],
                    )
                    out[k, a, i], out[k, b, i], out[k, c, i], out[k, d, i] = (
                        out[k, a, i] + of_p * source[k, a, p] + of_q * source[k, a, q],
                        out[k, b, i] + of_p * source[k, b, p] + of_q * source[k, b, q],
                        out[k, c, i] + of_p * source[k, c, p] + of_q * source[k, c, q],
                        out[k, d, i] + of_p * source[k, d, p] + of_q * source[k, d, q],
                    )
