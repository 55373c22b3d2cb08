"""The exact overlap of deformed 3D cells with an image's voxels, where voxel i covers [i, i + 1].

As for `polygons`, the overlap is the signed volume that lies below the cell's boundary, along the last axis.
Each triangle of the boundary is cut at the voxel walls, and each piece adds its own column to the voxel that
holds it and a full column to all below. So the cell's bounding box keeps ``steps``: the differences of its
weights along the last axis, with a spare entry at each end for the pieces below and above the box.
"""

import numpy as np

from ..support.compiled import kernel
from .cells import facets
from .clipping import add_triangle, clipping_space
from .polygons import NOISE, span
from .small_triangles import LEFT_OVER, ROW, SPACE, TRIANGLES, add_small_triangles


def integrate_polyhedra(nodes: np.ndarray, image: np.ndarray, out: np.ndarray, cover: bool) -> None:
    """`integrate_polygons` for three axes."""
    corners = ((facets(3) + 1) @ [9, 3, 1]).astype(np.uint64)  # unsigned spares the test for a negative index
    scratch = np.empty(3 * 27), np.empty((2, 3), dtype=np.int64), np.empty(SPACE), *clipping_space()
    # No box exceeds the block's own. Small triangles add zeros one column beyond it.
    nx, ny, nz = np.minimum(np.ptp(nodes.reshape(3, -1), axis=1) + 2, image.shape[1:]).astype(int)
    steps = np.zeros((nx + 1) * (ny + 1) * (nz + 2))
    _integrate(nodes, corners.ravel(), image, out, cover, steps, *scratch)


@kernel
def _integrate(
    nodes: np.ndarray,
    corners: np.ndarray,
    image: np.ndarray,
    out: np.ndarray,
    cover: bool,
    steps: np.ndarray,
    local: np.ndarray,
    box: np.ndarray,
    work: np.ndarray,
    polygons: np.ndarray,
    state: np.ndarray,
) -> None:
    for i, j, k in np.ndindex(out.shape[1], out.shape[2], out.shape[3]):
        noise = NOISE * _localise(nodes, i, j, k, image, local, box)
        x0, y0, z0, nx, ny, nz = box[0, 0], box[0, 1], box[0, 2], box[1, 0], box[1, 1], box[1, 2]
        if nx * ny * nz == 0 or (not cover and _is_blank(image, x0, y0, z0, nx, ny, nz)):
            continue

        for v in range(3):
            for t in range(TRIANGLES):
                node = corners[3 * t + v]
                for axis in range(3):
                    work[(3 * axis + v) * ROW + t] = local[np.uint64(27 * axis) + node]
        if add_small_triangles(steps, (nx, ny, nz), work):
            for t in range(TRIANGLES):
                if work[LEFT_OVER + t]:
                    for v in range(3):
                        for axis in range(3):
                            polygons[0, v, axis] = local[np.uint64(27 * axis) + corners[3 * t + v]]
                    add_triangle(steps, (nx, ny, nz), polygons, state)

        for a in range(nx):
            for b in range(ny):
                column, running = (a * ny + b) * (nz + 2), 0.0
                for c in range(nz - 1, -1, -1):
                    running += steps[column + c + 1]
                    steps[column + c + 1] = 0.0
                    weight = abs(running) if abs(running) > noise else 0.0
                    if cover:
                        image[0, x0 + a, y0 + b, z0 + c] += weight
                    for channel in range(out.shape[0]):
                        out[channel, i, j, k] += weight * image[channel, x0 + a, y0 + b, z0 + c]
                steps[column] = steps[column + nz + 1] = 0.0


@kernel
def _localise(
    nodes: np.ndarray, i: int, j: int, k: int, image: np.ndarray, local: np.ndarray, box: np.ndarray
) -> float:
    """Set ``box`` to a cell's `span` on each axis and ``local`` to its nodes within it. Return its length."""
    length = 0.0
    for axis in range(3):
        low, high = np.inf, -np.inf
        for a in range(3):
            for b in range(3):
                for c in range(3):
                    value = nodes[axis, np.uint64(2 * i + a), np.uint64(2 * j + b), np.uint64(2 * k + c)]
                    local[27 * axis + 9 * a + 3 * b + c] = value
                    low, high = (value if value < low else low), (value if value > high else high)
        first, box[1, axis] = span(low, high, image.shape[axis + 1])
        box[0, axis], length = first, max(length, high - low)
        for node in range(27):
            local[27 * axis + node] -= first
    return length


@kernel
def _is_blank(image: np.ndarray, x0: int, y0: int, z0: int, nx: int, ny: int, nz: int) -> bool:
    for channel in range(image.shape[0]):
        for a in range(x0, x0 + nx):
            for b in range(y0, y0 + ny):
                for c in range(z0, z0 + nz):
                    if image[channel, a, b, c] != 0:
                        return False
    return True
