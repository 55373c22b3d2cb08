"""Linear forms on the faces that shape one cell: rows of the constraint's Jacobian and of the fold penalty's.

A cell depends on 2·3^(d-1) values of each component: those on its own two faces and on the same faces of
its neighbours across the other axes. Rows are stored as ``(d, entries, rows)``, in single precision.
"""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np

from ...core.compiled import loop_kernel
from ...core.grid import Grid
from .stencil_sums import ProductSums, Terms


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


def stacked_offsets(grid: Grid) -> np.ndarray:
    """The offsets of all components' entries in a flattened displacement."""
    return (flat_offsets(grid) + grid.size * np.arange(grid.ndim)[:, None]).ravel()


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
                if not len(beside_wall[0]):  # type: ignore[arg-type]
                    continue
            for component in range(ndim):
                widths = [2 if other == component else 3 for other in range(ndim)]
                weights = rows[component].reshape(*widths, *extent).swapaxes(axis, 0)
                if axis != component:
                    weights[1][..., *beside_wall] += grid.boundary.mirror * weights[outer][..., *beside_wall]
                weights[outer][..., *beside_wall] = 0


@lru_cache(maxsize=32)
def _products(grid: Grid) -> tuple[ProductSums, ProductSums]:
    """The sums that apply a `CellOperator`, and those that add its transpose."""
    size, width, offsets = grid.size, entries(grid.ndim).shape[1], flat_offsets(grid).tolist()
    forward = [(n * size, shift) for n, shift in enumerate(stacked_offsets(grid).tolist())]
    backward: dict[int, Terms] = {
        k * size: [((k * width + s) * size - shift, -shift) for s, shift in enumerate(shifts)]
        for k, shifts in enumerate(offsets)
    }
    return ProductSums(grid.span, {0: forward}, add=False), ProductSums(grid.span, backward, add=True)


class CellOperator:
    """A matrix with one row for each cell, applied without assembly and in single precision."""

    def __init__(self, grid: Grid, rows: np.ndarray) -> None:
        self.grid, self.rows = grid, rows
        self._forward, self._backward = _products(grid)

    def apply(self, u: np.ndarray, out: np.ndarray) -> None:
        self._forward(self.rows, u, out)

    def add_transposed(self, p: np.ndarray, out: np.ndarray) -> None:
        self._backward(self.rows, p, out)

    @cached_property
    def squared_norms(self) -> np.ndarray:
        flat = self.rows.reshape(-1, self.grid.size)
        return np.einsum("si,si->i", flat, flat)

    def add_row_sum_bound(self, weight: np.ndarray, out: np.ndarray, solenoidal: bool = False) -> None:
        """Add an upper bound of the absolute row sums of Bᵀ·diag(weight)·B.

        With ``solenoidal``, each row first sheds the multiple of the divergence that it holds.
        """
        rows = self.rows
        if solenoidal:
            rows = rows.copy()
            components, (lower, upper) = np.arange(self.grid.ndim), own_faces(self.grid.ndim).T
            on_lower, on_upper = self.rows[components, lower], self.rows[components, upper]
            inside = (on_lower != 0), (on_upper != 0)  # a wall's entry is void
            count = np.maximum(np.sum(inside, axis=(0, 1), dtype=np.float32), 1)
            multiple = (on_upper - on_lower).sum(axis=0) / count
            rows[components, lower] = (on_lower + multiple) * inside[0]
            rows[components, upper] = (on_upper - multiple) * inside[1]
        sums = self.grid.zeros(dtype=np.float32)
        self._forward(rows, np.ones_like(out), sums, absolute=True)
        self._backward(rows, weight * sums, out, absolute=True)


class SparseRows:
    """A matrix with stencil rows for a list of cells, which ascend and may repeat."""

    def __init__(self, grid: Grid, rows: np.ndarray, cells: np.ndarray) -> None:
        self.grid, self.rows, self.cells = grid, rows, cells
        self.offsets = stacked_offsets(grid)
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
        if len(self.cells):
            _apply_sparse(self.cells, self.offsets, self.weights, u.ravel(), out)

    def add_transposed(self, p: np.ndarray, out: np.ndarray) -> None:
        if len(self.cells):
            _add_sparse_transposed(self.cells, self.offsets, self.weights, p, out.ravel())

    @property
    def squared_norms(self) -> np.ndarray:
        return np.square(self.weights).sum(axis=1)

    def add_row_sum_bound(self, weight: np.ndarray, out: np.ndarray) -> None:
        sizes = abs(self.weights)
        _add_sparse_transposed(self.cells, self.offsets, sizes, weight * sizes.sum(axis=1), out.ravel())


@loop_kernel
def _apply_sparse(
    cells: np.ndarray, offsets: np.ndarray, weights: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    for row in range(cells.shape[0]):
        total = np.float32(0)
        for s in range(len(offsets)):
            total += weights[row, s] * u[np.uint64(cells[row] + offsets[s])]
        out[row] = total


@loop_kernel
def _add_sparse_transposed(
    cells: np.ndarray, offsets: np.ndarray, weights: np.ndarray, p: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(cells)):
        for s in range(len(offsets)):
            out[np.uint64(cells[row] + offsets[s])] += weights[row, s] * p[row]
