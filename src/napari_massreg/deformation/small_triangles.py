"""Add the small triangles of three faces to the ``steps`` of `polyhedra`, all at once and without branches.

A small triangle lies within 2×2×2 voxels, so one wall cuts it along each axis. A wall parts one corner from
the other two, and what lies above the wall is either that corner's tip or the whole less the tip. Tips are
triangles, so the three cuts need no polygons, and the compiler can use SIMD instructions for every loop.

``work`` is a flat table, since only constant offsets let the compiler see that its rows do not overlap.
A row has a column for each piece: the triangles, their tips along x, and the tips along y of both.
"""

import numpy as np

from ..core.compiled import kernel
from .polygons import clamp

FACE_TRIANGLES = 8
TRIANGLES = 3 * FACE_TRIANGLES
_X_TIP, _Y_TIP, _XY_TIP, ROW = (count * TRIANGLES for count in (1, 2, 3, 4))
# The rows. The corners' coordinates take three each, and come first.
_X, _Y, _Z = 0, 3 * ROW, 6 * ROW
_STEPS = 9 * ROW  # three rows: what a piece adds below the two voxels, to the lower and to the upper
_WHOLE_X, _WHOLE_Y = 12 * ROW, 13 * ROW  # 1 where the part above that wall is the whole less the tip
_AREA = 14 * ROW  # signed, seen along z
_PLACE, LEFT_OVER = 15 * ROW, 16 * ROW  # the index into steps; 1 where the triangle is not small
SPACE = 17 * ROW

_Triple = tuple[float, float, float]


@kernel
def add_small_triangles(steps: np.ndarray, size: tuple[int, int, int], work: np.ndarray) -> bool:
    """Add the triangles in ``work`` to their faces' rows. Return whether it marked any as ``LEFT_OVER``."""
    _centre_on_walls(work, float(size[0]), float(size[1]), float(size[2]))
    _cut(work)
    next_y = np.uint64(size[2] + 2)
    next_x = np.uint64(size[1]) * next_y
    left_over = 0.0
    for t in range(TRIANGLES):
        left_over += work[LEFT_OVER + t]
        face = np.uint64(t // FACE_TRIANGLES)
        for level in range(3):
            place, row = np.uint64(int(work[_PLACE + t]) + level), _STEPS + level * ROW + t
            steps[face, place] += work[row]
            steps[face, place + next_x] += work[row + _X_TIP]
            steps[face, place + next_y] += work[row + _Y_TIP]
            steps[face, place + next_x + next_y] += work[row + _XY_TIP]
    return left_over > 0


@kernel
def _centre_on_walls(work: np.ndarray, nx: float, ny: float, nz: float) -> None:
    for t in range(TRIANGLES):
        a, x_fits, x = _centred((work[_X + t], work[_X + ROW + t], work[_X + 2 * ROW + t]), nx)
        b, y_fits, y = _centred((work[_Y + t], work[_Y + ROW + t], work[_Y + 2 * ROW + t]), ny)
        c, z_fits, z = _centred((work[_Z + t], work[_Z + ROW + t], work[_Z + 2 * ROW + t]), nz)
        work[_X + t], work[_X + ROW + t], work[_X + 2 * ROW + t] = x
        work[_Y + t], work[_Y + ROW + t], work[_Y + 2 * ROW + t] = y
        work[_Z + t], work[_Z + ROW + t], work[_Z + 2 * ROW + t] = z
        small = 1.0 if x_fits & y_fits & z_fits else 0.0
        work[_AREA + t] = small * ((x[1] - x[0]) * (y[2] - y[0]) - (y[1] - y[0]) * (x[2] - x[0])) / 2
        work[_PLACE + t], work[LEFT_OVER + t] = (a * ny + b) * (nz + 2) + c, 1 - small


@kernel
def _centred(values: _Triple, size: float) -> tuple[float, bool, _Triple]:
    """The lower of two voxels, whether they and the box hold the values, and the values from their wall."""
    p, q, r = values
    low, high = (p if p < q else q), (p if p > q else q)
    low, high = (low if low < r else r), (high if high > r else r)
    voxel = np.floor(clamp(low, 0.0, size - 1))
    wall = voxel + 1
    return voxel, (low >= 0) & (high <= wall + 1) & (high <= size), (p - wall, q - wall, r - wall)


@kernel
def _cut(work: np.ndarray) -> None:
    """Leave in the rows of ``_STEPS`` what each triangle adds to three steps of its four columns."""
    for t in range(TRIANGLES):
        lone, work[_WHOLE_X + t], s, r, share = _tip(
            (work[_X + t], work[_X + ROW + t], work[_X + 2 * ROW + t])
        )
        y = _shrunk((work[_Y + t], work[_Y + ROW + t], work[_Y + 2 * ROW + t]), lone, s, r)
        z = _shrunk((work[_Z + t], work[_Z + ROW + t], work[_Z + 2 * ROW + t]), lone, s, r)
        tip = _X_TIP + t
        work[_Y + tip], work[_Y + ROW + tip], work[_Y + 2 * ROW + tip] = y
        work[_Z + tip], work[_Z + ROW + tip], work[_Z + 2 * ROW + tip] = z
        work[_AREA + tip] = share * work[_AREA + t]
    for t in range(_Y_TIP):
        lone, work[_WHOLE_Y + t], s, r, share = _tip(
            (work[_Y + t], work[_Y + ROW + t], work[_Y + 2 * ROW + t])
        )
        z = _shrunk((work[_Z + t], work[_Z + ROW + t], work[_Z + 2 * ROW + t]), lone, s, r)
        tip = _Y_TIP + t
        work[_Z + tip], work[_Z + ROW + tip], work[_Z + 2 * ROW + tip] = z
        work[_AREA + tip] = share * work[_AREA + t]
    for t in range(ROW):
        z = work[_Z + t], work[_Z + ROW + t], work[_Z + 2 * ROW + t]
        lone, whole, _, _, share = _tip(z)
        third, total = work[_AREA + t] * (1 / 3), z[0] + z[1] + z[2]
        height, upper = third * total, third * (whole * total + share * _lone_first(z, lone)[0])
        work[_STEPS + t], work[_STEPS + ROW + t] = upper - height, work[_AREA + t] + height - 2 * upper
        work[_STEPS + 2 * ROW + t] = upper
    for level in range(3):
        for t in range(TRIANGLES):
            at = _STEPS + level * ROW + t
            high_x = work[_WHOLE_X + t] * work[at] + work[at + _X_TIP]
            high_y = work[_WHOLE_Y + t] * work[at] + work[at + _Y_TIP]
            tip_high_y = work[_WHOLE_Y + _X_TIP + t] * work[at + _X_TIP] + work[at + _XY_TIP]
            both = work[_WHOLE_X + t] * high_y + tip_high_y
            work[at] = (work[at] - high_x) - (high_y - both)
            work[at + _X_TIP], work[at + _Y_TIP], work[at + _XY_TIP] = high_x - both, high_y - both, both


@kernel
def _tip(heights: _Triple) -> tuple[tuple[bool, bool], float, float, float, float]:
    """Cut a triangle where ``heights`` pass zero.

    Return which corner is alone on its side, 1 if the other two are above, how far the tip reaches along
    the two edges, and the tip's share of the area: negative if it lies below, zero if nothing is cut.
    """
    p, q, r = heights[0] > 0, heights[1] > 0, heights[2] > 0
    lone = (q == r), (p == r)
    apex, first, second = _lone_first(heights, lone)
    is_cut = (p != q) | (p != r)
    scale = apex / ((apex - first) * (apex - second))
    scale = scale if is_cut else 0.0
    s, t = scale * (apex - second), scale * (apex - first)
    s, t = (s if s < 1 else 1.0), (t if t < 1 else 1.0)
    return lone, (1.0 if first > 0 else 0.0), s, t, scale * abs(apex)


@kernel
def _lone_first(values: _Triple, lone: tuple[bool, bool]) -> _Triple:
    p, q, r = values
    return (p if lone[0] else (q if lone[1] else r)), (q if lone[0] else p), (r if lone[0] | lone[1] else q)


@kernel
def _shrunk(values: _Triple, lone: tuple[bool, bool], s: float, t: float) -> _Triple:
    apex, first, second = _lone_first(values, lone)
    return apex, apex + s * (first - apex), apex + t * (second - apex)
