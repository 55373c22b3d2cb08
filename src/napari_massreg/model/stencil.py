"""Linear forms on the faces that shape one cell: rows of the constraint's Jacobian and of the fold penalty's.

A cell depends on 2·3^(d-1) values of each component: those on its own two faces and on the same faces of
its neighbours across the other axes. Rows are stored as ``(d, entries, rows)``, in single precision.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from ..support.compiled import parallel_for, vector_kernel
from .grid import Grid

_BLOCK = 2048  # cells whose partial sums stay in the first-level cache
_GROUP = 6  # entries summed in one pass; it divides their number in every dimension


@cache
def entries(ndim: int) -> np.ndarray:
    """Where each entry is stored, relative to its cell: integer steps of shape ``(d, entries, d)``."""
    return np.array(
        [
            list(product(*[(0, 1) if axis == component else (-1, 0, 1) for axis in range(ndim)]))
            for component in range(ndim)
        ]
    )


def flat_offsets(grid: Grid) -> np.ndarray:
    return entries(grid.ndim) @ np.array(grid.strides)


@cache
def own_faces(ndim: int) -> np.ndarray:
    """For each component, the entries on the cell's own lower and upper face."""
    steps = entries(ndim)
    return np.array([np.flatnonzero(~np.delete(steps[k], k, axis=1).any(axis=1)) for k in range(ndim)])


def eliminate_ghosts(grid: Grid, rows: np.ndarray, cells: np.ndarray | None = None) -> None:
    """Move the weights of ghost values onto the unknowns that they mirror, and drop those of the walls.

    ``cells`` gives each row's flat cell index; without it, there is a row for every entry of a field.
    """
    ndim = grid.ndim
    for axis, (n, stride) in enumerate(zip(grid.shape, grid.strides, strict=True)):
        for layer, outer in ((1, 0), (n, -1)):
            beside_wall: tuple[slice | int | np.ndarray, ...]
            if cells is None:
                extent, beside_wall = (
                    grid.padded,
                    (*[slice(None)] * axis, layer, *[slice(None)] * (ndim - axis - 1)),
                )
            else:
                extent, beside_wall = (len(cells),), (np.flatnonzero(cells // stride % (n + 2) == layer),)
            for component in range(ndim):
                widths = [2 if other == component else 3 for other in range(ndim)]
                weights = np.moveaxis(rows[component].reshape(*widths, *extent), axis, 0)
                if axis != component:
                    weights[1][..., *beside_wall] += grid.boundary.mirror * weights[outer][..., *beside_wall]
                weights[outer][..., *beside_wall] = 0


class CellOperator:
    """A matrix with one row for each cell, applied without assembly."""

    def __init__(self, grid: Grid, rows: np.ndarray) -> None:
        self.grid, self.rows = grid, rows
        self._offsets = flat_offsets(grid)
        self._cost = 0.1 * self._offsets.size

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        parallel_for(_apply, *self.grid.span, self._cost, self.rows, self._offsets, u, out)

    def add_transposed(self, p: np.ndarray, out: np.ndarray) -> None:
        parallel_for(_add_transposed, *self.grid.span, self._cost, self.rows, self._offsets, p, out)

    def squared_norms(self) -> np.ndarray:
        return np.einsum("ksi,ksi->i", self.rows, self.rows)

    def add_row_sum_bound(self, weight: np.ndarray, out: np.ndarray) -> None:
        """Add an upper bound of the absolute row sums of Bᵀ·diag(weight)·B."""
        flat = self.rows.reshape(-1, self.grid.size)
        reach, (start, stop) = weight * sum(abs(entry) for entry in flat), self.grid.span
        for (k, s), offset in np.ndenumerate(self._offsets):
            out[k, start + offset : stop + offset] += abs(self.rows[k, s, start:stop]) * reach[start:stop]


class SparseRows:
    """A matrix with stencil rows for a list of cells, which ascend and may repeat."""

    def __init__(self, grid: Grid, rows: np.ndarray, cells: np.ndarray) -> None:
        self.grid, self.rows, self.cells = grid, rows, cells
        self.offsets = (flat_offsets(grid) + grid.size * np.arange(grid.ndim)[:, None]).ravel()
        self.weights = np.ascontiguousarray(rows.reshape(len(self.offsets), -1).T)

    @classmethod
    def stacked(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        """All the rows of one or more matrices, in the order of their cells."""
        if len(parts) == 1:
            return parts[0]
        cells = np.concatenate([part.cells for part in parts])
        order = np.argsort(cells, kind="stable")
        return cls(
            parts[0].grid, np.concatenate([part.rows for part in parts], axis=2)[..., order], cells[order]
        )

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        _apply_sparse(self.cells, self.offsets, self.weights, u.ravel(), out)

    def add_transposed(self, p: np.ndarray, out: np.ndarray) -> None:
        _add_sparse_transposed(self.cells, self.offsets, self.weights, p, out.ravel())

    def squared_norms(self) -> np.ndarray:
        return np.square(self.weights).sum(axis=1)

    def add_row_sum_bound(self, weight: np.ndarray, out: np.ndarray) -> None:
        sizes = abs(self.weights)
        _add_sparse_transposed(self.cells, self.offsets, sizes, weight * sizes.sum(axis=1), out.ravel())


# Indices are unsigned throughout: numba's handling of negative ones would keep the loops from vectorising.


@vector_kernel
def _apply(
    start: int, stop: int, rows: np.ndarray, offsets: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        for i in range(count):
            out[np.uint64(first + i)] = 0
        for k in range(len(offsets)):
            for s in range(0, offsets.shape[1], _GROUP):
                at = offsets[k]
                shifts = (at[s], at[s + 1], at[s + 2], at[s + 3], at[s + 4], at[s + 5])
                for i in range(first, first + count):
                    total = out[np.uint64(i)]
                    for g in range(_GROUP):
                        total += rows[k, np.uint64(s + g), np.uint64(i)] * u[k, np.uint64(i + shifts[g])]
                    out[np.uint64(i)] = total


@vector_kernel
def _add_transposed(
    start: int, stop: int, rows: np.ndarray, offsets: np.ndarray, p: np.ndarray, out: np.ndarray
) -> None:
    for first in range(start, stop, _BLOCK):
        for k in range(len(offsets)):
            for s in range(0, offsets.shape[1], _GROUP):
                at = offsets[k]
                shifts = (at[s], at[s + 1], at[s + 2], at[s + 3], at[s + 4], at[s + 5])
                for i in range(first, min(first + _BLOCK, stop)):
                    total = out[k, np.uint64(i)]
                    for g in range(_GROUP):
                        cell = np.uint64(i - shifts[g])
                        total += rows[k, np.uint64(s + g), cell] * p[cell]
                    out[k, np.uint64(i)] = total


@vector_kernel
def _apply_sparse(
    cells: np.ndarray, offsets: np.ndarray, weights: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(cells)):
        total = np.float32(0)
        for s in range(len(offsets)):
            total += weights[row, s] * u[np.uint64(cells[row] + offsets[s])]
        out[row] = total


@vector_kernel
def _add_sparse_transposed(
    cells: np.ndarray, offsets: np.ndarray, weights: np.ndarray, p: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(cells)):
        for s in range(len(offsets)):
            out[np.uint64(cells[row] + offsets[s])] += weights[row, s] * p[row]
