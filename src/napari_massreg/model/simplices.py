"""The volumes of a deformed cell's simplices, and their derivatives.

A cell has 3^d nodes: its centre, face centres, edge midpoints and corners. Each path from the centre to a
corner spans a simplex: 8 triangles, or 48 tetrahedra. On each, ∇φ is constant, and its determinant is the
simplex's relative volume. Their mean is the cell's volume V, eq. (30).
"""

from functools import cache
from itertools import pairwise, permutations, product

import numpy as np

from ..support.compiled import parallel_for, vector_kernel

_LANES = 128  # cells that are worked on side by side


@cache
def node_steps(ndim: int) -> np.ndarray:
    """Each node's steps of −1, 0 or 1 half cells from the centre: ``(nodes, d)``."""
    return np.array(list(product((-1, 0, 1), repeat=ndim)))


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
    return np.array(edges, np.uint64)


class Simplices:
    """The simplices of cells ``span[0]`` to ``span[1]``, under one displacement.

    At a node of cell i, its component k is Σ_s weights[k, node, s] · values[k, i + offsets[k, s]].
    """

    def __init__(
        self, values: np.ndarray, offsets: np.ndarray, weights: np.ndarray, span: tuple[int, int]
    ) -> None:
        self._ndim, self._span = len(values), span
        self._nodes = values, offsets, weights, node_steps(self._ndim)
        self._edges = simplex_edges(self._ndim)

    @classmethod
    def of_listed_cells(cls, local: np.ndarray, weights: np.ndarray) -> "Simplices":
        """From each cell's own values, ``(d, entries, cells)``."""
        ndim, entries, count = local.shape
        offsets = np.tile(count * np.arange(entries), (ndim, 1))
        return cls(np.require(local, float, "CW").reshape(ndim, -1), offsets, weights, (0, count))

    def measure_cells(self, volume: np.ndarray, smallest: np.ndarray) -> None:
        """Write each cell's volume, and the relative volume of its smallest simplex."""
        self._measure(self._edges[None], volume[None], smallest[None])

    def volumes(self) -> np.ndarray:
        """The relative volume of each simplex: ``(simplices, cells)``."""
        volumes, smallest = np.empty((2, len(self._edges), self._span[1]))
        self._measure(self._edges.reshape(-1, 1, self._ndim, 2), volumes, smallest)
        return volumes

    def _measure(self, groups: np.ndarray, mean: np.ndarray, smallest: np.ndarray) -> None:
        def share(start: int, stop: int) -> None:
            scratch = np.zeros((self._ndim, 3**self._ndim, _LANES)), np.empty(_LANES)
            _measure(start, stop, *self._nodes, groups, *scratch, mean, smallest)

        parallel_for(share, *self._span, 3 * len(self._edges))

    def differentiate_cells(self, factor: np.ndarray, out: np.ndarray) -> None:
        """Write ``factor`` times each cell's dV/d(values): ``(d, entries, cells)``."""
        self._differentiate(self._span, self._edges, factor, out)

    def differentiate_simplices(self, simplex: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
        """The same for one simplex of each cell. Their numbers must ascend."""
        bounds = np.searchsorted(simplex, np.arange(len(self._edges) + 1)).tolist()
        for number, span in enumerate(pairwise(bounds)):
            if span[0] < span[1]:
                self._differentiate(span, self._edges[number : number + 1], factor, out)

    def _differentiate(
        self, span: tuple[int, int], edges: np.ndarray, factor: np.ndarray, out: np.ndarray
    ) -> None:
        def share(start: int, stop: int) -> None:
            by_node = np.zeros((2, self._ndim, 3**self._ndim, _LANES))
            scratch = np.empty((self._ndim**2, _LANES)), np.empty(_LANES)
            _differentiate(start, stop, *self._nodes, edges, *by_node, *scratch, factor, out)

        parallel_for(share, *span, 5 * len(edges))


@vector_kernel
def _place_nodes(
    first: int,
    count: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """The deformed nodes, in half cells from the undeformed centre: an edge is then a column of ∇φ."""
    for k in range(weights.shape[0]):
        for node in range(weights.shape[1]):
            step = steps[node, k]
            for i in range(_LANES):
                nodes[k, node, i] = step
            for s in range(weights.shape[2]):
                weight, at = 2 * weights[k, node, s], first + offsets[k, s]
                if weight != 0:
                    for i in range(count):
                        nodes[k, node, i] += weight * values[k, np.uint64(at + i)]


@vector_kernel
def _measure(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    groups: np.ndarray,
    x: np.ndarray,
    own: np.ndarray,
    mean: np.ndarray,
    smallest: np.ndarray,
) -> None:
    """The mean and the least of the relative volumes in each group of simplices."""
    members = groups.shape[1]
    for first in range(start, stop, _LANES):
        count = _LANES if first + _LANES < stop else stop - first
        _place_nodes(first, count, values, offsets, weights, steps, x)
        for group in range(groups.shape[0]):
            for t in range(members):
                a, b = groups[group, t, 0, 0], groups[group, t, 0, 1]
                c, d = groups[group, t, 1, 0], groups[group, t, 1, 1]
                if x.shape[0] == 2:
                    for i in range(_LANES):
                        p0, p1 = x[0, b, i] - x[0, a, i], x[1, b, i] - x[1, a, i]
                        own[i] = p0 * (x[1, d, i] - x[1, c, i]) - p1 * (x[0, d, i] - x[0, c, i])
                else:
                    e, f = groups[group, t, 2, 0], groups[group, t, 2, 1]
                    for i in range(_LANES):
                        q0, q1, q2 = x[0, d, i] - x[0, c, i], x[1, d, i] - x[1, c, i], x[2, d, i] - x[2, c, i]
                        r0, r1, r2 = x[0, f, i] - x[0, e, i], x[1, f, i] - x[1, e, i], x[2, f, i] - x[2, e, i]
                        own[i] = (
                            (x[0, b, i] - x[0, a, i]) * (q1 * r2 - q2 * r1)
                            + (x[1, b, i] - x[1, a, i]) * (q2 * r0 - q0 * r2)
                            + (x[2, b, i] - x[2, a, i]) * (q0 * r1 - q1 * r0)
                        )
                for i in range(count):
                    cell = np.uint64(first + i)
                    total, least = mean[group, cell], smallest[group, cell]
                    mean[group, cell] = (total if t > 0 else 0.0) + own[i] / members
                    smallest[group, cell] = least if (t > 0) & (least < own[i]) else own[i]


@vector_kernel
def _differentiate(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    edges: np.ndarray,
    nodes: np.ndarray,
    by_node: np.ndarray,
    f: np.ndarray,
    work: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    """``factor`` times the derivative of the simplices' mean volume. That of det f is f's cofactor matrix."""
    ndim, node_count, entry_count = weights.shape
    for first in range(start, stop, _LANES):
        count = _LANES if first + _LANES < stop else stop - first
        _place_nodes(first, count, values, offsets, weights, steps, nodes)
        for t in range(edges.shape[0]):
            for entry in range(ndim * ndim):
                k, j = entry // ndim, entry % ndim
                lower, upper = edges[t, j, 0], edges[t, j, 1]
                for i in range(_LANES):
                    f[entry, i] = nodes[k, upper, i] - nodes[k, lower, i]
            for entry in range(ndim * ndim):
                k, j = entry // ndim, entry % ndim
                if ndim == 2:
                    for i in range(_LANES):
                        work[i] = (1.0 if k == j else -1.0) * f[3 - entry, i]
                else:
                    k1, k2, j1, j2 = 3 * ((k + 1) % 3), 3 * ((k + 2) % 3), (j + 1) % 3, (j + 2) % 3
                    for i in range(_LANES):
                        work[i] = f[k1 + j1, i] * f[k2 + j2, i] - f[k1 + j2, i] * f[k2 + j1, i]
                lower, upper = edges[t, j, 0], edges[t, j, 1]
                for i in range(_LANES):
                    by_node[k, upper, i] += work[i]
                    by_node[k, lower, i] -= work[i]
        for k in range(ndim):
            for s in range(entry_count):
                for i in range(_LANES):
                    work[i] = 0
                for node in range(node_count):
                    weight = 2 * weights[k, node, s] / edges.shape[0]
                    if weight != 0:
                        for i in range(_LANES):
                            work[i] += weight * by_node[k, node, i]
                for i in range(count):
                    out[k, s, np.uint64(first + i)] = factor[np.uint64(first + i)] * work[i]
            for node in range(node_count):
                for i in range(_LANES):
                    by_node[k, node, i] = 0
