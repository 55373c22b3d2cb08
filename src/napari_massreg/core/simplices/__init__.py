"""The volumes of a deformed cell's simplices, and their derivatives.

A cell has 3^d nodes: its centre, face centres, edge midpoints and corners. Each path from the centre to a
corner spans a simplex: 8 triangles, or 48 tetrahedra. On each, ∇φ is constant, and its determinant is the
simplex's relative volume. Their mean is the cell's volume V, eq. (30).
"""

from functools import cache
from itertools import pairwise, permutations, product

import numpy as np

from ..compiled import parallel_for
from . import tetrahedra, triangles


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
        self._nodes, self._span, self._edges = (values, offsets, weights), span, simplex_edges(len(values))
        self._kind = triangles if len(values) == 2 else tetrahedra

    @classmethod
    def of_listed_cells(cls, local: np.ndarray, weights: np.ndarray) -> "Simplices":
        """From each cell's own values, ``(d, entries, cells)``."""
        ndim, entries, count = local.shape
        offsets = np.tile(count * np.arange(entries), (ndim, 1))
        return cls(np.require(local, float, ("C", "W")).reshape(ndim, -1), offsets, weights, (0, count))

    def measure_cells(self, volume: np.ndarray, smallest: np.ndarray) -> None:
        """Write each cell's volume, and the relative volume of its smallest simplex."""
        self._measure(self._edges[None], volume[None], smallest[None])

    def volumes(self) -> np.ndarray:
        """The relative volume of each simplex: ``(simplices, cells)``."""
        volumes, smallest = np.empty((2, len(self._edges), self._span[1]))
        self._measure(self._edges.reshape(-1, 1, *self._edges.shape[1:]), volumes, smallest)
        return volumes

    def _measure(self, groups: np.ndarray, mean: np.ndarray, smallest: np.ndarray) -> None:
        """The mean and the least of the relative volumes in each group of simplices."""
        if self._span[0] < self._span[1]:
            parallel_for(
                self._kind.measure, *self._span, self._kind.COST, *self._nodes, groups, mean, smallest
            )

    def differentiate_cells(self, factor: np.ndarray, out: np.ndarray) -> None:
        """Write ``factor`` times each cell's dV/d(values): ``(d, entries, cells)``."""
        self._differentiate(self._span, self._edges, factor, out)

    def differentiate_simplices(self, simplex: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
        """The same for one simplex of each cell. Their numbers must ascend."""
        bounds = np.searchsorted(simplex, np.arange(len(self._edges) + 1)).tolist()
        for number, span in enumerate(pairwise(bounds)):
            self._differentiate(span, self._edges[number : number + 1], factor, out)

    def _differentiate(
        self, span: tuple[int, int], edges: np.ndarray, factor: np.ndarray, out: np.ndarray
    ) -> None:
        """``factor`` times the derivative of the mean volume. That of det f is f's cofactor matrix."""
        if span[0] < span[1]:
            parallel_for(self._kind.differentiate, *span, self._kind.COST, *self._nodes, edges, factor, out)
