"""Cut a triangle of any size at the voxel walls, and add its pieces to the ``steps`` of `polyhedra`."""

import math

import numpy as np

from ..core.compiled import kernel

_MOST_VERTICES = 32  # six cuts leave a triangle 9 vertices, or 17 if rounding dents it


def clipping_space() -> tuple[np.ndarray, np.ndarray]:
    """The ``polygons`` and ``state`` that `add_triangle` works in."""
    return np.empty((6, _MOST_VERTICES, 3)), np.zeros((6, 5), dtype=np.int64)


@kernel
def add_triangle(
    steps: np.ndarray, size: tuple[int, int, int], polygons: np.ndarray, state: np.ndarray
) -> None:
    """Add the triangle ``polygons[0, :3]``. The rest of ``polygons`` is a stack of what is still to be cut.

    A row of ``state`` holds a polygon's voxel as far as known, its vertex count and the axis to cut next.
    """
    top, count, axis = np.int64(0), np.int64(3), np.int64(0)  # bare literals would compile `_split` twice
    while True:
        inside = True
        while axis < 3 and inside:
            low = high = polygons[top, 0, axis]
            for v in range(1, count):
                low, high = min(low, polygons[top, v, axis]), max(high, polygons[top, v, axis])
            voxel = math.floor(min(max(low, -1.0), size[axis]))
            if high > voxel + 1 and voxel < size[axis]:
                count, state[top, 3] = _split(polygons, top, count, axis, voxel + 1.0)
                state[top, 4] = axis
                state[top + 1, 0], state[top + 1, 1] = state[top, 0], state[top, 1]
                top += 1
            state[top, axis] = voxel
            inside = voxel >= 0 and (voxel < size[axis] or axis == 2)
            axis += 1
        if inside:
            c = state[top, 2]
            area, own = _column(polygons, top, count, c)
            own = own if c < size[2] else 0.0
            index = (state[top, 0] * size[1] + state[top, 1]) * (size[2] + 2) + c
            steps[index + 1] += own
            steps[index] += area - own
        if top == 0:
            break
        top -= 1
        count, axis = state[top, 3], state[top, 4]


@kernel
def _split(polygons: np.ndarray, top: int, count: int, axis: int, wall: float) -> tuple[int, int]:
    """Leave the part above ``wall`` at ``top``, push the part below, and count (below, above) vertices."""
    spare = len(polygons) - 1
    below = above = 0
    px, py, pz = polygons[top, count - 1, 0], polygons[top, count - 1, 1], polygons[top, count - 1, 2]
    before = polygons[top, count - 1, axis] - wall
    for v in range(count):
        x, y, z = polygons[top, v, 0], polygons[top, v, 1], polygons[top, v, 2]
        height = polygons[top, v, axis] - wall
        if (before < 0 < height) or (height < 0 < before):
            share = before / (before - height)
            cx, cy, cz = px + share * (x - px), py + share * (y - py), pz + share * (z - pz)
            polygons[top + 1, below, 0], polygons[top + 1, below, 1], polygons[top + 1, below, 2] = cx, cy, cz
            polygons[spare, above, 0], polygons[spare, above, 1], polygons[spare, above, 2] = cx, cy, cz
            polygons[top + 1, below, axis] = polygons[spare, above, axis] = wall
            below, above = below + 1, above + 1
        polygons[top + 1, below, 0], polygons[top + 1, below, 1], polygons[top + 1, below, 2] = x, y, z
        polygons[spare, above, 0], polygons[spare, above, 1], polygons[spare, above, 2] = x, y, z
        below, above = below + (height <= 0), above + (height >= 0)
        px, py, pz, before = x, y, z, height
    for v in range(above):
        for k in range(3):
            polygons[top, v, k] = polygons[spare, v, k]
    return below, above


@kernel
def _column(polygons: np.ndarray, top: int, count: int, floor: int) -> tuple[float, float]:
    """A polygon's signed area seen along the last axis, and the volume between it and ``floor``."""
    x0, y0, z0 = polygons[top, 0, 0], polygons[top, 0, 1], polygons[top, 0, 2] - floor
    px, py, pz = polygons[top, 1, 0] - x0, polygons[top, 1, 1] - y0, polygons[top, 1, 2] - floor
    area = volume = 0.0
    for v in range(2, count):
        x, y, z = polygons[top, v, 0] - x0, polygons[top, v, 1] - y0, polygons[top, v, 2] - floor
        cross = px * y - py * x
        area += cross
        volume += cross * (z0 + pz + z)
        px, py, pz = x, y, z
    return area / 2, volume / 6
