"""Sums of squared stencil rows, as a coarse grid sees them.

Inside a coarse cell a smooth displacement is nearly affine, so a row acts on it through d·(d + 1) moments:
for each component, the response to its value and to its slope along each axis. The sum of the rows' squares
is then a small Gram matrix per cell. That is the Galerkin operator up to the interpolation's kinks, at a
fraction of its stencil.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...core.compiled import loop_kernel, parallel_for
from ...core.grid import Grid
from ..model import stencil
from ..model.stencil_sums import ConstantSums, ProductSums, Terms

_BLOCK = 512  # cells whose matrices stay in the processor's cache


@cache
def _moment_weights(ndim: int) -> np.ndarray:
    """1 and the position of each stencil entry, relative to the cell's centre: ``(d, d + 1, entries)``."""
    positions = stencil.entries(ndim) - 0.5 * np.eye(ndim)[:, None]
    return np.concatenate([np.ones_like(positions[..., :1]), positions], axis=-1).transpose(0, 2, 1).copy()


@cache
def feature_weights(ndim: int) -> np.ndarray:
    """The differences that give each component's value and slopes: ``(d·(d + 1), stencil entries)``."""
    weights = np.zeros((ndim, ndim + 1, *stencil.entries(ndim).shape[:2]))
    for k, steps in enumerate(stencil.entries(ndim)):
        for s, step in enumerate(steps):
            across = [j for j in range(ndim) if j != k and step[j]]
            if not across:
                weights[k, [0, 1 + k], k, s] = 0.5, 2 * step[k] - 1
            elif len(across) == 1:
                weights[k, 1 + across[0], k, s] = step[across[0]] / 4
    return weights.reshape(ndim * (ndim + 1), -1)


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
        if not len(weight):
            return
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
                tuple(map(np.float32, self._ratio)),
                np.empty(gram.shape[1], np.float32),
                gram.ravel(),
            )

        parallel_for(add_planes, 0, planes, gram[0].size * len(cells) / planes)

    def coarsened(self, fine_gram: np.ndarray) -> np.ndarray:
        gram = self.zeros()
        self._gather(_add_shifted, self._cells, gram, fine_gram.ravel())
        return gram


def without_ghosts(grid: Grid, gram: np.ndarray) -> None:
    """Beside a wall, the ghost's part of a central difference is a multiple of the cell's own value.

    Move it there, in a field of shape ``(features, features, size)``.
    """
    width, cells = grid.ndim + 1, gram.reshape(*gram.shape[:2], *grid.padded)
    for axis in range(grid.ndim):
        for layer, side in ((1, -0.5), (-2, 0.5)):
            beside_wall, weight = cells[(slice(None),) * (2 + axis) + (layer,)], side * grid.boundary.mirror
            for k in set(range(grid.ndim)) - {axis}:
                beside_wall[k * width] += weight * beside_wall[k * width + 1 + axis]
                beside_wall[:, k * width] += weight * beside_wall[:, k * width + 1 + axis]


class GramOperator:
    """The matrix of a field of Gram matrices, applied without assembly."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._weights, size = grid, feature_weights(grid.ndim), grid.size
        count, weights = len(self._weights), self._weights.tolist()
        stacked, flat = stencil.stacked_offsets(grid).tolist(), stencil.flat_offsets(grid)
        self._features, self._stresses = grid.zeros(2, count, dtype=np.float32)
        to_features: dict[int, Terms] = {
            a * size: [(w, shift) for w, shift in zip(row, stacked, strict=True) if w]
            for a, row in enumerate(weights)
        }
        # Only the upper triangle is read, since reading is what takes the time.
        to_stresses: dict[int, Terms] = {
            a * size: [((min(a, b) * count + max(a, b)) * size, b * size) for b in range(count)]
            for a in range(count)
        }
        by_component = self._weights.reshape(count, *flat.shape)
        to_forces: dict[int, Terms] = {
            k * size: [
                (by_component[a, k, s], a * size - flat[k, s]) for a, s in np.argwhere(by_component[:, k])
            ]
            for k in range(grid.ndim)
        }
        self._to_features = ConstantSums(grid.span, to_features, add=False)
        self._to_stresses = ProductSums(grid.span, to_stresses, add=False)
        self._add_forces = ConstantSums(grid.span, to_forces, add=True)
        sizes: dict[int, Terms] = {k: [(abs(w), at) for w, at in terms] for k, terms in to_forces.items()}
        self._add_force_sizes = ConstantSums(grid.span, sizes, add=True)
        self.gram = np.empty((count, count, size), np.float32)

    def update(self, by_cell: np.ndarray) -> None:
        def transpose(start: int, stop: int) -> None:
            for first in range(start, stop, _BLOCK):
                cells = slice(first, min(first + _BLOCK, stop))
                self.gram[..., cells] = by_cell[cells].transpose(1, 2, 0)

        parallel_for(transpose, 0, len(by_cell), by_cell[0].size)
        without_ghosts(self._grid, self.gram)

    def add_product(self, u: np.ndarray, out: np.ndarray) -> None:
        self._to_features(u, self._features)
        self._to_stresses(self.gram, self._features, self._stresses)
        self._add_forces(self._stresses, out)

    def add_row_sum_bound(self, out: np.ndarray, solenoidal: bool = False) -> None:
        """Add an upper bound of the absolute row sums; if ``solenoidal``, without the slopes' trace."""
        reach, gram = abs(self._weights).sum(axis=1, dtype=np.float32), self.gram
        if solenoidal:
            gram, trace = gram.copy(), slice(1, None, self._grid.ndim + 2)
            gram[trace] -= gram[trace].mean(axis=0)
            gram[:, trace] -= gram[:, trace].mean(axis=1, keepdims=True)
        for row, stress in zip(gram, self._stresses, strict=True):
            np.dot(reach, abs(row), out=stress)
        self._add_force_sizes(self._stresses, out)


@loop_kernel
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
    moved: np.ndarray,
    gram: np.ndarray,
) -> None:
    ndim, width = len(ratio), len(ratio) + 1
    features = ndim * width
    for n in range(start, stop):
        row, cell = np.uint64(which[n]), np.uint64(cells[n])
        for k in range(ndim):
            moved[k * width] = ratio[k] * moments[k, 0, row]
            for j in range(ndim):
                slope = moments[k, j + 1, row] * (ratio[k] / ratio[j])
                moved[k * width + 1 + j] = slope + moved[k * width] * place[j, cell]
        first = parent[cell] * features * features
        for a in range(features):
            scaled = weight[row] * moved[a]
            for b in range(features):
                gram[np.uint64(first + a * features + b)] += scaled * moved[b]


@loop_kernel
def _add_shifted(
    start: int,
    stop: int,
    fine: np.ndarray,
    cells: np.ndarray,
    parent: np.ndarray,
    place: np.ndarray,
    ratio: tuple[float, ...],
    moved: np.ndarray,
    gram: np.ndarray,
) -> None:
    width, features = len(ratio) + 1, len(ratio) * (len(ratio) + 1)
    for n in range(start, stop):
        cell = np.uint64(cells[n])
        source, target = cells[n] * features * features, parent[cell] * features * features
        for a in range(features):
            # A coarse moment is `own` times the fine one, plus `of_value` times its component's zeroth.
            k, j = a // width, a % width - 1
            own = ratio[k] / ratio[j] if j >= 0 else ratio[k]
            of_value = ratio[k] * place[j, cell] if j >= 0 else np.float32(0)
            row, value_row = source + a * features, source + k * width * features
            for b in range(features):
                moved[b] = own * fine[np.uint64(row + b)] + of_value * fine[np.uint64(value_row + b)]
            for m in range(len(ratio)):
                at, value = target + a * features + m * width, ratio[m] * moved[m * width]
                gram[np.uint64(at)] += value
                for i in range(len(ratio)):
                    slope = ratio[m] / ratio[i] * moved[m * width + 1 + i]
                    gram[np.uint64(at + 1 + i)] += slope + value * place[i, cell]
