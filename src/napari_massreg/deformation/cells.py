"""A deformation's cells: their boundaries, their volumes, and whether they are folded."""

from functools import cache
from itertools import permutations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..model.simplices import Simplices
from .field import Field, nodes_of


@cache
def facets(ndim: int) -> np.ndarray:
    """A cell's boundary, facing outwards: 8 edges or 48 triangles, each a simplex with the cell's centre.

    Indexed by facet, vertex and axis; the values are steps of −1, 0 or 1 nodes from the centre.
    """
    found = []
    for signs, order in product(product((-1, 1), repeat=ndim), permutations(range(ndim))):
        path = np.cumsum(np.diag(signs)[list(order)], axis=0)
        found.append(path if np.linalg.det(path) > 0 else path[::-1])
    return np.array(found, dtype=np.int64)


def measure(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Each deformed cell's volume, and whether one of its simplices has a volume ≤ 0."""
    volumes, folded = np.empty(field.shape), np.empty(field.shape, dtype=bool)
    ndim = len(field.shape)
    weights = np.tile(np.eye(3**ndim), (ndim, 1, 1))
    for block in field.blocks():
        windows = sliding_window_view(field.on_grid(nodes_of(block)), (3,) * ndim, tuple(range(1, 1 + ndim)))
        by_cell = windows[:, *[slice(None, None, 2)] * ndim]
        local = np.moveaxis(by_cell, range(-ndim, 0), range(1, 1 + ndim)).reshape(ndim, 3**ndim, -1)
        volume, smallest = np.empty((2, *volumes[block].shape))
        Simplices.of_listed_cells(local, weights).measure_cells(volume.ravel(), smallest.ravel())
        volumes[block], folded[block] = volume, smallest <= 0
    return volumes, folded
