"""Sums of squared stencil rows, as a coarse grid sees them.

Inside a coarse cell a smooth displacement is nearly affine, so a row acts on it through d·(d + 1) moments:
for each component, the response to its value and to its slope along each axis. The sum of the rows' squares
is then a small Gram matrix per cell. That is the Galerkin operator up to the interpolation's kinks, at a
fraction of its stencil.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...model import stencil
from ...model.grid import Grid
from ...support.compiled import parallel_for, vector_kernel

_BLOCK = 512


@cache
def _moment_weights(ndim: int) -> np.ndarray:
    """1 and the position of each stencil entry, relative to the cell's centre: ``(d, d + 1, entries)``."""
    positions = stencil.entries(ndim) - 0.5 * np.eye(ndim)[:, None]
    return np.concatenate([np.ones_like(positions[..., :1]), positions], axis=-1).transpose(0, 2, 1).copy()


@cache
def _feature_terms(ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The differences that give each component's value and slopes: (feature, component, entry, weight)."""
    terms = []
    for k, steps in enumerate(stencil.entries(ndim)):
        for s, step in enumerate(steps):
            across = [j for j in range(ndim) if j != k and step[j]]
            if not across:
                terms += [(k * (ndim + 1), k, s, 0.5), (k * (ndim + 1) + 1 + k, k, s, 2.0 * step[k] - 1)]
            elif len(across) == 1:
                terms.append((k * (ndim + 1) + 1 + across[0], k, s, step[across[0]] / 4))
    feature, component, entry, weight = np.array(terms).T
    return feature.astype(int), component.astype(int), entry.astype(int), weight.astype(np.float32)


class Aggregation:
    """Which coarse cell holds each fine cell's centre, and where in it."""

    def __init__(self, fine: Grid, coarse: Grid) -> None:
        self.fine, self.coarse = fine, coarse
        self._ratio = tuple(n / m for n, m in zip(fine.shape, coarse.shape, strict=True))
        self._parent = np.zeros(fine.padded, np.int32)
        self._place = np.zeros((fine.ndim, *fine.padded), np.float32)
        for axis, n in enumerate(fine.shape):
            position = np.clip(np.arange(n + 2) - 0.5, 0.5, n - 0.5) / self._ratio[axis]
            along = [-1 if other == axis else 1 for other in range(fine.ndim)]
            self._parent += ((position.astype(np.int32) + 1) * coarse.strides[axis]).reshape(along)
            self._place[axis] = (position % 1 - 0.5).reshape(along)
        self._parent, self._place = self._parent.ravel(), self._place.reshape(fine.ndim, -1)
        self._cells = np.flatnonzero(fine.is_cell)

    def zeros(self) -> np.ndarray:
        features = self.fine.ndim * (self.fine.ndim + 1)
        return np.zeros((self.coarse.size, features, features), np.float32)

    def add_rows(
        self, gram: np.ndarray, rows: np.ndarray, weight: np.ndarray, cells: np.ndarray | None
    ) -> None:
        """Add Σ weight · row². ``cells`` gives each row's cell, ascending; None means a row per entry."""
        ndim = self.fine.ndim
        moments = _moment_weights(ndim).astype(np.float32) @ rows
        which = self._cells if cells is None else np.arange(len(cells))
        cells = self._cells if cells is None else cells
        self._gather(_add_squares, cells, gram, moments, weight, which)

    def _gather(
        self, add: Callable[..., None], cells: np.ndarray, gram: np.ndarray, *args: np.ndarray
    ) -> None:
        """Share ascending ``cells`` out by coarse planes, so that no two threads add to one cell."""
        planes = self.coarse.shape[0]
        first_parents = self.coarse.strides[0] * np.arange(1, planes + 2)
        first_cells = self.fine.strides[0] * np.searchsorted(
            self._parent[:: self.fine.strides[0]], first_parents
        )
        bounds = np.searchsorted(cells, first_cells)

        def add_planes(start: int, stop: int) -> None:
            add(
                int(bounds[start]),
                int(bounds[stop]),
                *args,
                cells,
                self._parent,
                self._place,
                self._ratio,
                gram,
            )

        parallel_for(add_planes, 0, planes, gram[0].size * len(cells) / planes)

    def add_damping(self, gram: np.ndarray, damping: np.ndarray) -> None:
        """Add Σ damping · |u|², with u at the cell centres in the fine grid's index units."""
        cells = np.flatnonzero(damping)
        for k, faces in enumerate(stencil.own_faces(self.fine.ndim)):
            rows = np.zeros((*stencil.entries(self.fine.ndim).shape[:2], len(cells)), np.float32)
            rows[k, faces] = 0.5
            self.add_rows(gram, rows, damping[cells].astype(np.float32), cells)

    def coarsened(self, fine_gram: np.ndarray) -> np.ndarray:
        gram = self.zeros()
        self._gather(_add_shifted, self._cells, gram, fine_gram)
        return gram


class GramOperator:
    """The matrix of a field of Gram matrices, applied without assembly."""

    def __init__(self, grid: Grid, gram: np.ndarray) -> None:
        self._grid = grid
        upper = np.triu_indices(gram.shape[1])  # half the entries, since reading them is what takes the time
        self._entry = np.zeros(gram.shape[1:], np.uint64)
        self._entry[upper] = self._entry.T[upper] = np.arange(len(upper[0]))
        self._gram = np.ascontiguousarray(self._without_ghosts(gram).transpose(1, 2, 0)[upper])
        feature, component, entry, weight = _feature_terms(grid.ndim)
        self._terms = feature, component, stencil.flat_offsets(grid)[component, entry], weight
        self._stress = grid.zeros(gram.shape[1], dtype=np.float32)

    def _without_ghosts(self, by_cell: np.ndarray) -> np.ndarray:
        """Beside a wall, the ghost's part of a central difference is a multiple of the cell's own value."""
        grid, width = self._grid, self._grid.ndim + 1
        by_cell = by_cell.copy()
        gram = np.moveaxis(by_cell.reshape(*grid.padded, *by_cell.shape[1:]), (-2, -1), (0, 1))
        for axis in range(grid.ndim):
            for layer, side in ((1, -0.5), (-2, 0.5)):
                beside_wall = gram[(slice(None),) * (2 + axis) + (layer,)]
                for k in set(range(grid.ndim)) - {axis}:
                    beside_wall[k * width] += side * grid.boundary.mirror * beside_wall[k * width + 1 + axis]
                    beside_wall[:, k * width] += (
                        side * grid.boundary.mirror * beside_wall[:, k * width + 1 + axis]
                    )
        return by_cell

    def add_product(self, u: np.ndarray, out: np.ndarray) -> None:
        span, features = self._grid.span, len(self._stress)
        parallel_for(
            _stresses, *span, 0.1 * features**2, self._gram, self._entry, *self._terms, u, self._stress
        )
        parallel_for(_add_forces, *span, 0.3 * features, *self._terms, self._stress, out)

    def add_row_sum_bound(self, out: np.ndarray) -> None:
        """Add an upper bound of the absolute row sums."""
        feature, component, shift, weight = self._terms
        reach = np.bincount(feature, abs(weight)).astype(np.float32)
        spreading = np.zeros((len(reach), len(self._gram)), np.float32)
        np.put_along_axis(spreading, self._entry.astype(int), reach, axis=1)
        _add_forces(
            *self._grid.span, feature, component, shift, abs(weight), spreading @ abs(self._gram), out
        )


@vector_kernel
def _add_squares(
    start: int,
    stop: int,
    moments: np.ndarray,
    weight: np.ndarray,
    which: np.ndarray,
    cells: np.ndarray,
    parent: np.ndarray,
    place: np.ndarray,
    ratio: tuple[float, ...],
    gram: np.ndarray,
) -> None:
    ndim, width = len(ratio), len(ratio) + 1
    moved = np.zeros(ndim * width, np.float32)
    for n in range(start, stop):
        row, cell = np.uint64(which[n]), np.uint64(cells[n])
        for k in range(ndim):
            moved[k * width] = ratio[k] * moments[k, 0, row]
            for j in range(ndim):
                slope = moments[k, j + 1, row] * ratio[k] / ratio[j]
                moved[k * width + 1 + j] = slope + moved[k * width] * place[j, cell]
        target = np.uint64(parent[cell])
        for a in range(ndim * width):
            scaled = weight[row] * moved[a]
            for b in range(ndim * width):
                gram[target, a, b] += scaled * moved[b]


@vector_kernel
def _add_shifted(
    start: int,
    stop: int,
    fine: np.ndarray,
    cells: np.ndarray,
    parent: np.ndarray,
    place: np.ndarray,
    ratio: tuple[float, ...],
    gram: np.ndarray,
) -> None:
    width, features = len(ratio) + 1, len(ratio) * (len(ratio) + 1)
    own, of_value = np.zeros(features, np.float32), np.zeros(features, np.float32)
    value = np.zeros(features, np.uint64)
    for cell in cells[start:stop]:
        # A coarse moment is `own` times the fine one, plus `of_value` times its component's zeroth.
        for k in range(len(ratio)):
            own[k * width], value[k * width] = ratio[k], k * width
            for j in range(len(ratio)):
                a = k * width + 1 + j
                own[a], of_value[a], value[a] = ratio[k] / ratio[j], ratio[k] * place[j, cell], k * width
        source, target = np.uint64(cell), np.uint64(parent[cell])
        for a in range(features):
            for b in range(features):
                first = own[b] * fine[source, a, b] + of_value[b] * fine[source, a, value[b]]
                second = own[b] * fine[source, value[a], b] + of_value[b] * fine[source, value[a], value[b]]
                gram[target, a, b] += own[a] * first + of_value[a] * second


@vector_kernel
def _stresses(
    start: int,
    stop: int,
    gram: np.ndarray,
    entry: np.ndarray,
    feature: np.ndarray,
    component: np.ndarray,
    shift: np.ndarray,
    weight: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    values = np.empty((len(entry), _BLOCK), np.float32)
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        for a in range(len(entry)):
            for i in range(count):
                values[a, i] = out[a, np.uint64(first + i)] = 0
        for term in range(len(feature)):
            row, k, at, w = (
                np.uint64(feature[term]),
                np.uint64(component[term]),
                first + shift[term],
                weight[term],
            )
            for i in range(count):
                values[row, i] += w * u[k, np.uint64(at + i)]
        for a in range(len(entry)):
            for b in range(0, len(entry), 6):  # 6 divides the number of features in 2D and in 3D
                row_of = entry[a, b:]
                six = (row_of[0], row_of[1], row_of[2], row_of[3], row_of[4], row_of[5])
                for i in range(count):
                    total = out[a, np.uint64(first + i)]
                    for g in range(6):
                        total += gram[six[g], np.uint64(first + i)] * values[np.uint64(b + g), i]
                    out[a, np.uint64(first + i)] = total


@vector_kernel
def _add_forces(
    start: int,
    stop: int,
    feature: np.ndarray,
    component: np.ndarray,
    shift: np.ndarray,
    weight: np.ndarray,
    stress: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(start, stop, 4 * _BLOCK):
        for term in range(len(feature)):
            row, k, back, w = np.uint64(feature[term]), np.uint64(component[term]), shift[term], weight[term]
            for i in range(first, min(first + 4 * _BLOCK, stop)):
                out[k, np.uint64(i)] += w * stress[row, np.uint64(i - back)]
