"""The exact overlap of deformed 3D cells with an image's voxels, where voxel i covers [i, i + 1].

As for `polygons`, the overlap is the signed volume that lies below the cell's boundary, along the last axis.
Each triangle of the boundary is cut at the voxel walls, and each piece adds its own column to the voxel that
holds it and a full column to all below. So the cell's bounding box keeps ``steps``: the differences of its
weights along the last axis, with a spare entry at each end for the pieces below and above the box.

A face belongs to two cells, with opposite signs. So a cell cuts only its three upper faces, and leaves their
steps to the neighbours beyond them.
"""

from functools import cache

import numpy as np

from ..core.compiled import kernel
from .cells import facets
from .clipping import add_triangle, clipping_space
from .polygons import NOISE, span
from .small_triangles import FACE_TRIANGLES, LEFT_OVER, ROW, SPACE, TRIANGLES, add_small_triangles

_CELL = 3  # the row of steps that sums a cell's faces; each of those before it holds one face
_MOST_SHARED = 96  # steps of a box; the faces of a larger one are cut twice


@cache
def _corners() -> np.ndarray:
    """The nodes of the triangles on a cell's lower and on its upper faces, axis by axis."""
    triangles = facets(3)
    normals = np.array([min(triangle, key=np.count_nonzero) for triangle in triangles])
    order = np.lexsort((abs(normals).argmax(axis=1), normals.sum(axis=1)))
    # Unsigned, which spares the test for a negative index.
    return ((triangles[order] + 1) @ [9, 3, 1]).astype(np.uint64).reshape(2, -1)


def integrate_polyhedra(nodes: np.ndarray, image: np.ndarray, out: np.ndarray, cover: bool) -> None:
    """`integrate_polygons` for three axes."""
    scratch = np.empty(3 * 27), np.empty((2, 3), dtype=np.int64), np.empty(SPACE), *clipping_space()
    # No box exceeds the block's own. Small triangles add zeros one column beyond it.
    nx, ny, nz = np.minimum(np.ptp(nodes.reshape(3, -1), axis=1) + 2, image.shape[1:]).astype(int)
    steps = np.zeros((_CELL + 1, (nx + 1) * (ny + 1) * (nz + 2)))
    # What the latest cell of each row along axis 0 left. Index −1 is beyond the block, and holds nothing.
    slab = out.shape[2] + 1, out.shape[3] + 1
    shared = np.empty((*slab, 3 * _MOST_SHARED)), np.zeros((*slab, 2, 3), dtype=np.int64), np.empty(slab)
    _integrate(nodes, _corners(), image, out, cover, steps, *shared, *scratch)


@kernel
def _integrate(
    nodes: np.ndarray,
    corners: np.ndarray,
    image: np.ndarray,
    out: np.ndarray,
    cover: bool,
    steps: np.ndarray,
    shared: np.ndarray,
    boxes: np.ndarray,
    lengths: np.ndarray,
    local: np.ndarray,
    box: np.ndarray,
    work: np.ndarray,
    polygons: np.ndarray,
    state: np.ndarray,
) -> None:
    for i, j, k in np.ndindex(out.shape[1], out.shape[2], out.shape[3]):
        length = longest = _localise(nodes, i, j, k, image, local, box)
        x0, y0, z0, nx, ny, nz = box[0, 0], box[0, 1], box[0, 2], box[1, 0], box[1, 1], box[1, 2]
        if nx * ny * nz == 0 or (not cover and _is_blank(image, x0, y0, z0, nx, ny, nz)):
            boxes[j, k, 1, 0] = 0
            continue

        size = nx * ny * (nz + 2)
        is_given = boxes[j, k, 1, 0] * boxes[j - 1, k, 1, 0] * boxes[j, k - 1, 1, 0] > 0
        if is_given:
            for face in range(3):
                row, column = j - (face == 1), k - (face == 2)
                _take_face(shared, boxes, row, column, face, box, steps)
                longest = max(longest, lengths[row, column])
        for side in range(1 if is_given else 0, 2):
            for v in range(3):
                for t in range(TRIANGLES):
                    node = corners[side, 3 * t + v]
                    for axis in range(3):
                        work[(3 * axis + v) * ROW + t] = local[np.uint64(27 * axis) + node]
            if add_small_triangles(steps, (nx, ny, nz), work):
                for t in range(TRIANGLES):
                    if work[LEFT_OVER + t]:
                        for v in range(3):
                            for axis in range(3):
                                polygons[0, v, axis] = local[np.uint64(27 * axis) + corners[side, 3 * t + v]]
                        add_triangle(steps[t // FACE_TRIANGLES], (nx, ny, nz), polygons, state)
            for face in range(3):
                for entry in range(size):
                    if size <= _MOST_SHARED:
                        shared[j, k, np.uint64(face * size + entry)] = steps[face, entry]
                    steps[_CELL, entry] += steps[face, entry]
                    steps[face, entry] = 0.0
        for axis in range(3):
            boxes[j, k, 0, axis], boxes[j, k, 1, axis] = box[0, axis], box[1, axis] * (size <= _MOST_SHARED)
        lengths[j, k] = length

        noise = NOISE * longest
        for a in range(nx):
            for b in range(ny):
                column, running = (a * ny + b) * (nz + 2), 0.0
                for c in range(nz - 1, -1, -1):
                    running += steps[_CELL, column + c + 1]
                    steps[_CELL, column + c + 1] = 0.0
                    weight = abs(running) if abs(running) > noise else 0.0
                    if cover:
                        image[0, x0 + a, y0 + b, z0 + c] += weight
                    for channel in range(out.shape[0]):
                        out[channel, i, j, k] += weight * image[channel, x0 + a, y0 + b, z0 + c]
                steps[_CELL, column] = steps[_CELL, column + nz + 1] = 0.0


@kernel
def _take_face(
    shared: np.ndarray, boxes: np.ndarray, j: int, k: int, face: int, box: np.ndarray, steps: np.ndarray
) -> None:
    """Subtract a neighbour's face from a cell's steps. The face lies where their two boxes meet."""
    dx, dy, dz = boxes[j, k, 0, 0] - box[0, 0], boxes[j, k, 0, 1] - box[0, 1], boxes[j, k, 0, 2] - box[0, 2]
    mx, my, mz = boxes[j, k, 1, 0], boxes[j, k, 1, 1], boxes[j, k, 1, 2]
    nx, ny, nz = box[1, 0], box[1, 1], box[1, 2]
    for a in range(max(-dx, 0), min(mx, nx - dx)):
        for b in range(max(-dy, 0), min(my, ny - dy)):
            source, target = ((face * mx + a) * my + b) * (mz + 2), ((a + dx) * ny + b + dy) * (nz + 2)
            for c in range(max(-dz, 0), mz + 1):
                steps[_CELL, np.uint64(target + min(c + dz, nz))] -= shared[j, k, np.uint64(source + c)]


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
