"""The simplices of a cell, and from them its volume and whether it is folded."""

from functools import cache
from itertools import permutations, product

import numpy as np

from ..support.compiled import kernel, parallel_for
from .field import Field, nodes_of

_BLOCK_NANOSECONDS = 1e6


@cache
def facets(ndim: int) -> np.ndarray:
    """A cell's boundary, facing outwards: 8 edges or 48 triangles, each a simplex with the cell's centre.

    Indexed by facet, vertex and axis; the values are steps of −1, 0 or 1 nodes from the centre.
    """
    found = []
    for signs, order in product(product((-1, 1), repeat=ndim), permutations(range(ndim))):
        path = np.cumsum(np.diag(signs)[list(order)], axis=0)
        found.append(path if np.linalg.det(path) > 0 else path[::-1])
    return np.array(found, dtype=np.int64)


def measure(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Each deformed cell's volume, and whether one of its simplices has a volume ≤ 0."""
    volumes, folded = np.empty(field.shape), np.empty(field.shape, dtype=bool)
    blocks = field.blocks()
    ndim = len(field.shape)
    measure_block = _measure_polygons if ndim == 2 else _measure_polyhedra

    def measure_blocks(first: int, last: int) -> None:
        for block in blocks[first:last]:
            volume, least = np.empty((2, *volumes[block].shape))
            measure_block(field.on_grid(nodes_of(block)), facets(ndim), volume, least)
            volumes[block], folded[block] = volume, least <= 0

    parallel_for(measure_blocks, 0, len(blocks), _BLOCK_NANOSECONDS)
    return volumes, folded


def _measure_polygons(u: np.ndarray, edges: np.ndarray, volume: np.ndarray, least: np.ndarray) -> None:
    """In NumPy, which is as fast here as a kernel and needs no compiling."""
    rows, columns = volume.shape
    centres = np.ascontiguousarray(u[:, 1::2, 1::2])
    spokes = {}
    for a, b in edges[:, 0].tolist():
        spoke = spokes[a, b] = u[:, 1 + a :: 2, 1 + b :: 2][:, :rows, :columns] - centres
        spoke += [[[a / 2]], [[b / 2]]]
    volume[...], least[...] = 0, np.inf
    for start, end in edges.tolist():
        p, q = spokes[*start], spokes[*end]
        determinant = p[0] * q[1] - p[1] * q[0]
        volume += determinant
        np.minimum(least, determinant, out=least)
    volume /= 2


@kernel
def _measure_polyhedra(u: np.ndarray, triangles: np.ndarray, volume: np.ndarray, least: np.ndarray) -> None:
    x, y, z = np.empty(27), np.empty(27), np.empty(27)
    corners = np.empty((48, 3), dtype=np.uint64)  # unsigned, which spares the test for a negative index
    for t in range(48):
        for v in range(3):
            corners[t, v] = 13 + 9 * triangles[t, v, 0] + 3 * triangles[t, v, 1] + triangles[t, v, 2]
    for i, j, k in np.ndindex(volume.shape):
        ci, cj, ck = 2 * i + 1, 2 * j + 1, 2 * k + 1
        for a in range(3):
            for b in range(3):
                for c in range(3):
                    node = 9 * a + 3 * b + c
                    x[node] = u[0, 2 * i + a, 2 * j + b, 2 * k + c] - u[0, ci, cj, ck] + (a - 1) / 2
                    y[node] = u[1, 2 * i + a, 2 * j + b, 2 * k + c] - u[1, ci, cj, ck] + (b - 1) / 2
                    z[node] = u[2, 2 * i + a, 2 * j + b, 2 * k + c] - u[2, ci, cj, ck] + (c - 1) / 2
        total, smallest = 0.0, np.inf
        for t in range(48):
            p, q, r = corners[t, 0], corners[t, 1], corners[t, 2]
            determinant = (
                x[p] * (y[q] * z[r] - z[q] * y[r])
                + y[p] * (z[q] * x[r] - x[q] * z[r])
                + z[p] * (x[q] * y[r] - y[q] * x[r])
            )
            total += determinant
            smallest = min(smallest, determinant)
        volume[i, j, k], least[i, j, k] = total / 6, smallest
