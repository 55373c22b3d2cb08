"""Move points through x + u(x), and back.

Beyond the domain the map goes on from the nearest point c of the domain, as c + u(c) + S·(x − c), where the
slope S is the identity for a closed border and the mean gradient for any other.
"""

import math
from itertools import permutations

import numpy as np

from ..core.compiled import kernel
from .field import Block, Field, along, centres_of, mapped_grid, nodes_of, transformed

_POINTS_AT_ONCE = 16_384
_SLACK = 1e-10  # a barycentric coordinate may be this far below zero
# How far the search goes beyond the domain. It grows in steps, since a far reach costs near points accuracy.
_REACHES = (0.0, 1e3, 1e6, 1e9, 1e13, 1e20)


def forward(field: Field, points: np.ndarray) -> np.ndarray:
    """The images of ``points``; both are (d, count)."""
    nearest = points.clip(-0.5, np.array(field.shape)[:, None] - 0.5)
    moved = points.copy()
    for start in range(0, points.shape[1], _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)
        moved[:, chunk] += _displacement(field, nearest[:, chunk])
    if (nearest != points).any():
        moved += (_slope(field) - np.eye(len(points))) @ (points - nearest)
    return moved


def _displacement(field: Field, points: np.ndarray) -> np.ndarray:
    """A point's simplex runs from its cell's centre along the axes, in the order of the point's offsets."""
    cell = points.round().clip(0, np.array(field.shape)[:, None] - 1)
    offset = 2 * (points - cell)
    node, each = 2 * cell.astype(np.intp) + 1, np.arange(points.shape[1])
    previous = field.at_nodes(node)
    u = previous.copy()
    for axis in np.argsort(-np.abs(offset), axis=0):
        node[axis, each] += np.where(offset[axis, each] < 0, -1, 1)
        current = field.at_nodes(node)
        u += np.abs(offset[axis, each]) * (current - previous)
        previous = current
    return u


def _slope(field: Field) -> np.ndarray:
    ndim = len(field.shape)
    slope = np.eye(ndim)
    if field.is_closed:
        return slope
    centres = centres_of(field.whole)
    for axis, size in enumerate(field.shape):
        low, high = (
            field.on_grid([*centres[:axis], np.array([wall]), *centres[axis + 1 :]]) for wall in (0, 2 * size)
        )
        slope[:, axis] += (high - low).reshape(ndim, -1).mean(axis=1) / size
    strengths = np.linalg.svd(slope, compute_uv=False)
    return slope if strengths[-1] > 1e-6 * max(strengths[0], 1) else np.eye(ndim)


def backward(field: Field, points: np.ndarray) -> np.ndarray:
    """A point that `forward` takes to each of ``points``, inside the domain if there is one.

    Every simplex is offered the points near it. Unlike Newton's method or a walk through the mesh,
    that cannot stall, however distorted or folded the map is.
    """
    ndim = len(field.shape)
    # With the slope undone, the cells beyond the domain are parallel to the axes and have tight boxes.
    upright = np.eye(ndim + 1)
    upright[:-1, :-1] = np.linalg.inv(_slope(field))
    targets = transformed(upright, points)
    found = np.full(points.shape, np.nan)
    buckets, blocks = None, list(field.blocks_that_may_reach(targets, upright))
    for reach in _REACHES:
        for block in blocks:
            if reach and all(
                cells.start > 0 and cells.stop < n for cells, n in zip(block, field.shape, strict=True)
            ):
                continue
            if buckets is None or 2 * buckets.left < len(buckets.members):
                missing = np.flatnonzero(np.isnan(found[0]))
                if not missing.size:
                    return found
                buckets = _Buckets(targets, missing)
            buckets.search(*_mesh(field, block, upright, reach), found)
    return found


def _mesh(
    field: Field, block: Block, upright: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's nodes before and after the map, with a layer ``reach`` beyond each wall that it touches."""
    ndim = len(block)
    numbers, beyond = nodes_of(block), []
    for axis, size in enumerate(field.shape):
        node = numbers[axis]
        if reach:
            node = np.arange(node[0] - (node[0] == 0), node[-1] + 1 + (node[-1] == 2 * size))
        numbers[axis] = node.clip(0, 2 * size)
        beyond.append(reach * (node - numbers[axis]))
    after = mapped_grid(field, None if field.is_closed else upright, numbers)
    before = np.zeros((ndim, max(after.shape[1:])))
    for axis, (node, extra) in enumerate(zip(numbers, beyond, strict=True)):
        before[axis, : len(node)] = (node - 1) / 2 + extra
        if reach:
            after[axis] += along(extra, axis, ndim)
    starts_at_centre = np.array([extra[0] != 0 for extra in beyond], dtype=np.int64)
    return before, after, starts_at_centre


class _Buckets:
    """The points still to be found, sorted into a regular grid. 2D is 3D with a last axis of one bucket."""

    def __init__(self, targets: np.ndarray, missing: np.ndarray) -> None:
        ndim, points = len(targets), targets[:, missing]
        self.bounds = np.stack([points.min(axis=1), points.max(axis=1)])
        self.counts = np.ones(3, dtype=np.int64)
        self.counts[:ndim] = math.ceil(len(missing) ** (1 / ndim))
        low, high = np.quantile(points, [0.01, 0.99], axis=1)  # outliers share the outermost buckets
        self.grid = np.stack([low, self.counts[:ndim] / np.maximum(high - low, 1e-6)])
        places = ((points.T - low) * self.grid[1]).clip(0, self.counts[:ndim] - 1).astype(np.intp)
        bucket = np.ravel_multi_index(tuple(places.T), self.counts[:ndim])
        self.members = missing[np.argsort(bucket)]
        self.points = np.ascontiguousarray(targets[:, self.members].T)
        self.starts = np.concatenate([[0], np.bincount(bucket, minlength=self.counts.prod()).cumsum()])
        self.left = len(missing)

    def search(self, before: np.ndarray, after: np.ndarray, parity: np.ndarray, found: np.ndarray) -> None:
        ndim = len(after)
        flat = after.reshape(ndim, -1)
        box = np.stack([flat.min(axis=1), flat.max(axis=1)])
        if (box[0] > self.bounds[1] + _SLACK).any() or (box[1] < self.bounds[0] - _SLACK).any():
            return
        orders = np.array(list(permutations(range(ndim))))
        mesh = (before, after.reshape(*after.shape, *(1,) * (3 - ndim)), parity, orders)
        scratch = (*np.empty((2, 3)), np.eye(4, 3), *np.zeros((3, 3), dtype=np.int64))
        self.left -= _search(
            mesh, self.bounds, self.grid, self.counts, self.starts, self.points, self.members, found, scratch
        )


@kernel
def _search(
    mesh: tuple[np.ndarray, ...],
    bounds: np.ndarray,
    grid: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    members: np.ndarray,
    found: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> int:
    """Offer each cube of neighbouring nodes the points in its bounding box; return how many were found."""
    after = mesh[1]
    ndim, deep = len(after), len(after) - 2
    low, high, system, first, last, node = scratch
    newly_found = 0
    for i, j, k in np.ndindex(after.shape[1] - 1, after.shape[2] - 1, after.shape[3] - deep):
        near = True
        for axis in range(ndim):
            least, most = np.inf, -np.inf
            for corner in range(8):
                value = after[axis, i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2) * deep]
                least, most = min(least, value), max(most, value)
            low[axis], high[axis] = least - _SLACK, most + _SLACK
            if low[axis] > bounds[1, axis] or high[axis] < bounds[0, axis]:
                near = False
                break
            first[axis] = int(min(max((low[axis] - grid[0, axis]) * grid[1, axis], 0), counts[axis] - 1))
            last[axis] = int(min(max((high[axis] - grid[0, axis]) * grid[1, axis], 0), counts[axis] - 1))
        if not near:
            continue
        for a in range(first[0], last[0] + 1):
            for b in range(first[1], last[1] + 1):
                row = (a * counts[1] + b) * counts[2]
                for p in range(starts[row + first[2]], starts[row + last[2] + 1]):
                    inside = True
                    for axis in range(ndim):
                        inside &= low[axis] <= points[p, axis] <= high[axis]
                    if inside and np.isnan(found[0, members[p]]):
                        newly_found += _solve(mesh, (i, j, k), points[p], system, node, found[:, members[p]])
    return newly_found


@kernel
def _solve(
    mesh: tuple[np.ndarray, ...],
    cube: tuple[int, int, int],
    point: np.ndarray,
    system: np.ndarray,
    node: np.ndarray,
    answer: np.ndarray,
) -> bool:
    """Find ``point`` in one of a cube's simplices. ``system`` and ``node`` are scratch space."""
    before, after, parity, orders = mesh
    ndim = len(after)
    for order in range(len(orders)):
        for axis in range(ndim):  # start at the corner that is a cell's centre
            node[axis] = cube[axis] + 1 - (cube[axis] + parity[axis]) % 2
        for axis in range(ndim):
            system[3, axis] = point[axis] - after[axis, node[0], node[1], node[2]]
        for step in range(ndim):
            i, j, k = node[0], node[1], node[2]
            moved = orders[order, step]
            node[moved] = 2 * cube[moved] + 1 - node[moved]
            for axis in range(ndim):
                system[step, axis] = after[axis, node[0], node[1], node[2]] - after[axis, i, j, k]
        volume = _determinant(system, 0, 1, 2)
        shares = (
            _determinant(system, 3, 1, 2) / volume,
            _determinant(system, 0, 3, 2) / volume,
            _determinant(system, 0, 1, 3) / volume,
        )
        descending = shares[0] + _SLACK >= shares[1] and shares[1] + _SLACK >= shares[2]
        if descending and shares[0] <= 1 + _SLACK and shares[2] >= -_SLACK:
            for step in range(ndim):
                axis = orders[order, step]
                start, end = before[axis, 2 * cube[axis] + 1 - node[axis]], before[axis, node[axis]]
                answer[axis] = start + shares[step] * (end - start)
            return True
    return False


@kernel
def _determinant(rows: np.ndarray, p: int, q: int, r: int) -> float:
    return (
        rows[p, 0] * (rows[q, 1] * rows[r, 2] - rows[q, 2] * rows[r, 1])
        + rows[p, 1] * (rows[q, 2] * rows[r, 0] - rows[q, 0] * rows[r, 2])
        + rows[p, 2] * (rows[q, 0] * rows[r, 1] - rows[q, 1] * rows[r, 0])
    )
