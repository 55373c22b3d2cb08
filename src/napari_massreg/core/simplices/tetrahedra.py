"""The determinants of `Simplices` in 3D."""

from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np

from ..compiled import loop_kernel

COST = 200  # nanoseconds for a cell
_LANES = 128  # cells that are worked on side by side


def measure(start: int, stop: int, *arrays: np.ndarray) -> None:
    _measure(start, stop, *arrays, np.zeros((3, 27, _LANES)), np.empty(_LANES))


def differentiate(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    rings, work = _rings(edges.tobytes()), (*np.zeros((2, 3, 27, _LANES)), np.empty(_LANES))
    _differentiate(start, stop, values, offsets, weights, rings, 1 / len(edges), factor, out, *work)


@cache
def _rings(edges: bytes) -> np.ndarray:
    """Rows (n, a, b, c, d), such that Σ (x_a − x_b) × (x_c − x_d) is the total volume's derivative by node n.

    That derivative is the area vector of the faces opposite the node, which depends on their rim alone.
    """
    at_rest = np.array(list(product(range(3), repeat=3)))
    sides: dict[int, set[tuple[int, int]]] = defaultdict(set)
    for tetrahedron in np.frombuffer(edges, np.uint64).reshape(-1, 6).tolist():
        for node in set(tetrahedron):
            face = sorted(set(tetrahedron) - {node})
            a, b, c = face if np.linalg.det(at_rest[face] - at_rest[node]) < 0 else face[::-1]
            sides[node] |= {(a, b), (b, c), (c, a)}
    rows = []
    for node, own in sides.items():
        following = {a: b for a, b in own if (b, a) not in own}
        rim = sorted(following)[:1]
        for _ in following:
            rim.append(following[rim[-1]])
        rows += [(node, rim[j], rim[0], rim[j + 1], rim[j - 1]) for j in range(2, len(following), 2)]
    return np.array(rows, np.uint64)


@loop_kernel
def _place_nodes(
    first: int,
    count: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """The deformed nodes, in half cells from the undeformed centre: an edge is then a column of ∇φ."""
    for k in range(weights.shape[0]):
        for node in range(weights.shape[1]):
            step = node // (9, 3, 1)[k] % 3 - 1
            for i in range(_LANES):
                nodes[k, node, i] = step
            for s in range(weights.shape[2]):
                weight, at = 2 * weights[k, node, s], first + offsets[k, s]
                if weight != 0:
                    for i in range(count):
                        nodes[k, node, i] += weight * values[k, np.uint64(at + i)]


@loop_kernel
def _measure(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    mean: np.ndarray,
    smallest: np.ndarray,
    x: np.ndarray,
    own: np.ndarray,
) -> None:
    members = groups.shape[1]
    for first in range(start, stop, _LANES):
        count = _LANES if first + _LANES < stop else stop - first
        _place_nodes(first, count, values, offsets, weights, x)
        for group in range(groups.shape[0]):
            for t in range(members):
                a, b = groups[group, t, 0, 0], groups[group, t, 0, 1]
                c, d = groups[group, t, 1, 0], groups[group, t, 1, 1]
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


@loop_kernel
def _differentiate(
    start: int,
    stop: int,
    values: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    rings: np.ndarray,
    share: float,
    factor: np.ndarray,
    out: np.ndarray,
    x: np.ndarray,
    by_node: np.ndarray,
    total: np.ndarray,
) -> None:
    for first in range(start, stop, _LANES):
        count = _LANES if first + _LANES < stop else stop - first
        _place_nodes(first, count, values, offsets, weights, x)
        for k in range(3):
            m, n = (k + 1) % 3, (k + 2) % 3
            for node in range(27):
                for i in range(_LANES):
                    by_node[k, node, i] = 0
            for row in range(len(rings)):
                at, a, b, c, d = rings[row, 0], rings[row, 1], rings[row, 2], rings[row, 3], rings[row, 4]
                for i in range(_LANES):
                    one = (x[m, a, i] - x[m, b, i]) * (x[n, c, i] - x[n, d, i])
                    by_node[k, at, i] += one - (x[n, a, i] - x[n, b, i]) * (x[m, c, i] - x[m, d, i])
        for k in range(3):
            for s in range(weights.shape[2]):
                for i in range(_LANES):
                    total[i] = 0
                for node in range(27):
                    weight = 2 * share * weights[k, node, s]
                    if weight != 0:
                        for i in range(_LANES):
                            total[i] += weight * by_node[k, node, i]
                for i in range(count):
                    out[k, s, np.uint64(first + i)] = factor[np.uint64(first + i)] * total[i]
