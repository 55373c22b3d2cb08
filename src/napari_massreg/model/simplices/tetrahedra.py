"""The determinants of `Simplices` in 3D."""

import numpy as np

from ...support.compiled import loop_kernel

COST = 200  # nanoseconds for a cell
_LANES = 64  # cells that are worked on side by side


def measure(start: int, stop: int, *arrays: np.ndarray) -> None:
    _measure(start, stop, *arrays, np.zeros((3, 27, _LANES)), np.empty(_LANES))


def differentiate(start: int, stop: int, *arrays: np.ndarray) -> None:
    _differentiate(
        start, stop, *arrays, np.zeros((3, 27, _LANES)), np.zeros((81, 3 * _LANES)), np.empty(_LANES)
    )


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
    edges: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
    x: np.ndarray,
    by_edge: np.ndarray,
    total: np.ndarray,
) -> None:
    """``by_edge`` has a row for each axis and lower node, with the three components side by side."""
    for first in range(start, stop, _LANES):
        count = _LANES if first + _LANES < stop else stop - first
        _place_nodes(first, count, values, offsets, weights, x)
        for t in range(edges.shape[0]):
            for j in range(3):  # the derivative by one edge is the cross product of the other two
                edge = np.uint64(27 * j) + edges[t, j, 0]
                c, d = edges[t, (j + 1) % 3, 0], edges[t, (j + 1) % 3, 1]
                e, f = edges[t, (j + 2) % 3, 0], edges[t, (j + 2) % 3, 1]
                for i in range(_LANES):
                    q0, q1, q2 = x[0, d, i] - x[0, c, i], x[1, d, i] - x[1, c, i], x[2, d, i] - x[2, c, i]
                    r0, r1, r2 = x[0, f, i] - x[0, e, i], x[1, f, i] - x[1, e, i], x[2, f, i] - x[2, e, i]
                    by_edge[edge, i] += q1 * r2 - q2 * r1
                    by_edge[edge, i + _LANES] += q2 * r0 - q0 * r2
                    by_edge[edge, i + 2 * _LANES] += q0 * r1 - q1 * r0
        by_node = x  # the positions are used up
        for k in range(3):
            for node in range(27):
                for i in range(_LANES):
                    by_node[k, node, i] = 0
        for row in range(81):
            lower, step = row % 27, (9, 3, 1)[row // 27]
            for k in range(3 if lower // step % 3 < 2 else 0):
                for i in range(_LANES):
                    derivative = by_edge[row, np.uint64(i + k * _LANES)]
                    by_edge[row, np.uint64(i + k * _LANES)] = 0
                    by_node[k, np.uint64(lower + step), i] += derivative
                    by_node[k, np.uint64(lower), i] -= derivative
        for k in range(3):
            for s in range(weights.shape[2]):
                for i in range(_LANES):
                    total[i] = 0
                for node in range(27):
                    weight = 2 * weights[k, node, s] / edges.shape[0]
                    if weight != 0:
                        for i in range(_LANES):
                            total[i] += weight * by_node[k, node, i]
                for i in range(count):
                    out[k, s, np.uint64(first + i)] = factor[np.uint64(first + i)] * total[i]
