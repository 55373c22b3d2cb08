"""The volumes of deformed cells and of their simplices, with derivatives.

A cell's 3^d nodes (centre, face centres, edge midpoints, corners) move by linear interpolation of the
staggered values. Each path from the centre to a corner spans a simplex: 8 triangles, or 48 tetrahedra. On
each, ∇φ is constant; its determinant is the simplex's relative volume, and their mean is the cell's volume V.
"""

from functools import cache
from itertools import permutations, product

import numpy as np

from ..support.compiled import parallel_for, vector_kernel
from . import stencil
from .grid import Grid

_LANES = 96  # cells that are worked on side by side


@cache
def node_weights(ndim: int) -> np.ndarray:
    """The weight of each stencil entry in each node's displacement: ``(d, nodes, entries)``."""
    nodes = np.array(list(product((-0.5, 0, 0.5), repeat=ndim)))
    positions = stencil.entries(ndim) - 0.5 * np.eye(ndim)[:, None]
    return np.maximum(0, 1 - abs(nodes[None, :, None] - positions[:, None])).prod(axis=-1)


@cache
def simplex_edges(ndim: int) -> np.ndarray:
    """For each simplex and axis, the lower and the upper node of its edge along that axis."""
    edges = []
    for signs, order in product(product((-1, 1), repeat=ndim), permutations(range(ndim))):
        node, ends = 3**ndim // 2, {}
        for axis in order:
            previous, node = node, node + signs[axis] * 3 ** (ndim - 1 - axis)
            ends[axis] = sorted((previous, node))
        edges.append([ends[axis] for axis in range(ndim)])
    return np.array(edges)


def volumes(grid: Grid, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's volume and the relative volume of its smallest simplex; both are 1 in the padding."""
    volume, smallest = grid.zeros(), grid.zeros()
    _run(grid, u, volume, smallest, np.empty((0, 0, 0), np.float32))
    padding = ~grid.is_cell
    volume[padding] = smallest[padding] = 1
    return volume, smallest


def scaled_volume_derivative(grid: Grid, u: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    """Write the stencil rows of ``factor`` · dV/du, ghost entries included."""
    _run(grid, u, factor, factor, out)


def _run(grid: Grid, u: np.ndarray, *fields: np.ndarray) -> None:
    tables = stencil.flat_offsets(grid), node_weights(grid.ndim), simplex_edges(grid.ndim)
    cost = 20 if grid.ndim == 2 else 200
    parallel_for(_sweep, *grid.span, cost, grid.with_mirrored_padding(u), *tables, *fields)


@vector_kernel
def _sweep(
    start: int,
    stop: int,
    u: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    field: np.ndarray,
    smallest: np.ndarray,
    rows: np.ndarray,
) -> None:
    """With empty ``rows``, fill ``field`` with V, and ``smallest``; else fill ``rows`` with field · dV/du."""
    ndim, node_count, entry_count = weights.shape
    nodes, pull = np.zeros((ndim, node_count, _LANES)), np.zeros((ndim, node_count, _LANES))
    f, cofactor, total = np.zeros((ndim * ndim, _LANES)), np.zeros((ndim * ndim, _LANES)), np.zeros(_LANES)
    for first in range(start, stop, _LANES):
        count = min(_LANES, stop - first)
        for k in range(ndim):
            for node in range(node_count):
                for i in range(_LANES):
                    nodes[k, node, i] = pull[k, node, i] = 0
                for s in range(entry_count):
                    weight, at = weights[k, node, s], first + offsets[k, s]
                    if weight:
                        for i in range(count):
                            nodes[k, node, i] += weight * u[k, np.uint64(at + i)]
        for simplex in range(len(edges)):
            for k in range(ndim):
                for j in range(ndim):
                    lower, upper = np.uint64(edges[simplex, j, 0]), np.uint64(edges[simplex, j, 1])
                    for i in range(_LANES):
                        f[np.uint64(k * ndim + j), i] = (k == j) + 2 * (
                            nodes[k, upper, i] - nodes[k, lower, i]
                        )
            _cofactors(f, cofactor, ndim if len(rows) else 1)
            if len(rows):
                for k in range(ndim):
                    for j in range(ndim):
                        for end in range(2):
                            node, sign = edges[simplex, j, end], (4 * end - 2) / len(edges)
                            for i in range(_LANES):
                                pull[k, np.uint64(node), i] += sign * cofactor[np.uint64(k * ndim + j), i]
                continue
            for i in range(_LANES):
                total[i] = f[0, i] * cofactor[0, i] + f[1, i] * cofactor[1, i]
            if ndim == 3:
                for i in range(_LANES):
                    total[i] += f[2, i] * cofactor[2, i]
            for i in range(count):
                cell = np.uint64(first + i)
                field[cell] += total[i] / len(edges)
                smallest[cell] = total[i] if simplex == 0 or total[i] < smallest[cell] else smallest[cell]
        for k in range(len(rows)):
            for s in range(entry_count):
                for i in range(_LANES):
                    total[i] = 0
                for node in range(node_count):
                    weight = weights[k, node, s]
                    if weight:
                        for i in range(_LANES):
                            total[i] += weight * pull[k, node, i]
                for i in range(count):
                    rows[k, s, np.uint64(first + i)] = field[np.uint64(first + i)] * total[i]


@vector_kernel
def _cofactors(f: np.ndarray, out: np.ndarray, row_count: int) -> None:
    """The first rows of the cofactor matrices of a batch of flattened 2×2 or 3×3 matrices."""
    if len(f) == 4:
        for entry in range(2 * row_count):
            sign = 1 if entry == 0 or entry == 3 else -1
            for i in range(_LANES):
                out[entry, i] = sign * f[np.uint64(3 - entry), i]
        return
    for k in range(row_count):
        for j in range(3):
            k1, k2, j1, j2 = 3 * ((k + 1) % 3), 3 * ((k + 2) % 3), (j + 1) % 3, (j + 2) % 3
            a, b, c, d = f[k1 + j1], f[k2 + j2], f[k1 + j2], f[k2 + j1]
            for i in range(_LANES):
                out[np.uint64(3 * k + j), i] = a[i] * b[i] - c[i] * d[i]
