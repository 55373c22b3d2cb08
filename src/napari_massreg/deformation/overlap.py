"""Integrate an image's pixels exactly over deformed cells.

By the divergence theorem, a cell's overlap with a pixel is the signed volume between the cell's boundary and
the pixel's floor, along the last axis. So each boundary facet is cut at the pixel walls, and each piece adds
its own column to the pixel that holds it and a full column to all below. That gives one weight for each pixel
in the cell's bounding box. The weights depend on geometry alone, and are cleared of rounding noise before
they meet the image, so a bright pixel cannot leak into a cell that does not touch it.

Here pixel i covers [i, i + 1]. A box's ``steps`` are the differences of its weights along the last axis,
with a spare entry at each end for the pieces below and above the box.
"""

import math

import numpy as np

from ..compiled import kernel

_NOISE = 16 * np.finfo(np.float64).eps  # of a weight, for each pixel of the cell's length
_MOST_VERTICES = 32  # six cuts leave a triangle 9 vertices, or 17 if rounding dents it


@kernel
def integrate_polygons(
    nodes: np.ndarray, edges: np.ndarray, folded: np.ndarray, sign: float, image: np.ndarray, out: np.ndarray
) -> None:
    """Add to ``out[channel, i, j]`` the integral of ``image[channel]`` over cell (i, j) of ``nodes``."""
    steps = np.zeros(image.shape[1] * (image.shape[2] + 2))
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            x_low = y_low = np.inf
            x_high = y_high = -np.inf
            for a in range(3):
                for b in range(3):
                    x, y = nodes[0, 2 * i + a, 2 * j + b], nodes[1, 2 * i + a, 2 * j + b]
                    x_low, x_high, y_low, y_high = (
                        min(x_low, x),
                        max(x_high, x),
                        min(y_low, y),
                        max(y_high, y),
                    )
            x0, nx = _span(x_low, x_high, image.shape[1])
            y0, ny = _span(y_low, y_high, image.shape[2])
            if nx <= 0 or ny <= 0:
                continue

            for e in range(8):
                a, b = 2 * i + 1 + edges[e, 0, 0], 2 * j + 1 + edges[e, 0, 1]
                c, d = 2 * i + 1 + edges[e, 1, 0], 2 * j + 1 + edges[e, 1, 1]
                xa, ya, xb, yb = (
                    nodes[0, a, b] - x0,
                    nodes[1, a, b] - y0,
                    nodes[0, c, d] - x0,
                    nodes[1, c, d] - y0,
                )
                _add_edge(steps, nx, ny, xa, ya, xb, yb)

            noise = _NOISE * max(x_high - x_low, y_high - y_low)
            for a in range(nx):
                column, weight = a * (ny + 2), 0.0
                for b in range(ny - 1, -1, -1):
                    weight += sign * steps[column + b + 1]
                    steps[column + b + 1] = 0.0
                    if weight > noise or (weight < -noise and folded[i, j]):
                        for channel in range(len(image)):
                            out[channel, i, j] += weight * image[channel, x0 + a, y0 + b]
                steps[column] = steps[column + ny + 1] = 0.0


@kernel
def _span(low: float, high: float, size: int) -> tuple[int, int]:
    """The first of the pixels that [low, high] touches, and their number."""
    first = math.floor(min(max(low, 0.0), size))
    return first, math.ceil(min(max(high, 0.0), size)) - first


@kernel
def _add_edge(steps: np.ndarray, nx: int, ny: int, xa: float, ya: float, xb: float, yb: float) -> None:
    sign = -1.0
    if xa > xb:
        sign, xa, ya, xb, yb = 1.0, xb, yb, xa, ya
    first, columns = _span(xa, xb, nx)
    for a in range(first, first + columns):
        left, right = max(xa, a), min(xb, a + 1)
        y_left = ya if left == xa else ya + (yb - ya) * ((left - xa) / (xb - xa))
        y_right = yb if right == xb else ya + (yb - ya) * ((right - xa) / (xb - xa))
        low, high = min(y_left, y_right), max(y_left, y_right)
        width = sign * (right - left)
        b, bottom = math.floor(min(max(low, -1.0), ny)), low
        while True:
            last = b == ny or high <= b + 1
            top = high if last else b + 1.0
            part = width if top - bottom == high - low else width * (top - bottom) / (high - low)
            if b >= 0:
                own = part * ((bottom + top) / 2 - b) if b < ny else 0.0
                steps[a * (ny + 2) + b + 1] += own
                steps[a * (ny + 2) + b] += part - own
            if last:
                break
            b, bottom = b + 1, top


@kernel
def integrate_polyhedra(
    nodes: np.ndarray,
    triangles: np.ndarray,
    folded: np.ndarray,
    sign: float,
    image: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out[channel, i, j, k]`` the integral of ``image[channel]`` over that cell of ``nodes``."""
    steps = np.zeros(64)
    local = np.empty((27, 3))
    origin, size = np.empty(3, dtype=np.int64), np.empty(3, dtype=np.int64)
    polygons, state = np.empty((6, _MOST_VERTICES, 3)), np.empty((6, 5), dtype=np.int64)
    for i, j, k in np.ndindex(folded.shape):
        length = 0.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for a in range(3):
                for b in range(3):
                    for c in range(3):
                        value = local[9 * a + 3 * b + c, axis] = nodes[axis, 2 * i + a, 2 * j + b, 2 * k + c]
                        low, high = min(low, value), max(high, value)
            origin[axis], size[axis] = _span(low, high, image.shape[axis + 1])
            length = max(length, high - low)
            for node in range(27):
                local[node, axis] -= origin[axis]
        if _is_blank(image, origin, size):
            continue

        nx, ny, nz = size[0], size[1], size[2]
        if len(steps) < nx * ny * (nz + 2):
            steps = np.zeros(nx * ny * (nz + 2))
        _add_triangles(steps, size, local, triangles, polygons, state)

        noise = _NOISE * length
        for a in range(nx):
            for b in range(ny):
                column, weight = (a * ny + b) * (nz + 2), 0.0
                for c in range(nz - 1, -1, -1):
                    weight += sign * steps[column + c + 1]
                    steps[column + c + 1] = 0.0
                    if weight > noise or (weight < -noise and folded[i, j, k]):
                        for channel in range(len(image)):
                            value = image[channel, origin[0] + a, origin[1] + b, origin[2] + c]
                            out[channel, i, j, k] += weight * value
                steps[column] = steps[column + nz + 1] = 0.0


@kernel
def _is_blank(image: np.ndarray, origin: np.ndarray, size: np.ndarray) -> bool:
    for channel in range(len(image)):
        for a in range(origin[0], origin[0] + size[0]):
            for b in range(origin[1], origin[1] + size[1]):
                for c in range(origin[2], origin[2] + size[2]):
                    if image[channel, a, b, c] != 0:
                        return False
    return True


@kernel
def _add_triangles(
    steps: np.ndarray,
    size: np.ndarray,
    local: np.ndarray,
    triangles: np.ndarray,
    polygons: np.ndarray,
    state: np.ndarray,
) -> None:
    """Cut each triangle at the voxel walls. ``polygons`` is a stack of what is still to be cut.

    A row of ``state`` holds a polygon's voxel as far as known, its vertex count and the axis to cut next.
    """
    for t in range(48):
        for v in range(3):
            node = 13 + 9 * triangles[t, v, 0] + 3 * triangles[t, v, 1] + triangles[t, v, 2]
            for axis in range(3):
                polygons[0, v, axis] = local[node, axis]
        top, count, axis = 0, 3, 0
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
