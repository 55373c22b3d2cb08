"""A deformation's cells: their boundaries, their volumes, and whether they are folded."""

from collections.abc import Iterable
from functools import cache
from itertools import permutations, product

import numpy as np

from ..core.simplices import Simplices, node_steps
from .field import Block, Field, nodes_of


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


def measure(field: Field, affine: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each deformed cell's volume, and whether one of its simplices has a volume ≤ 0."""
    volumes, folded = np.empty(field.shape), np.empty(field.shape, dtype=bool)
    for block in field.blocks():
        volume, smallest = _measure_block(field.on_grid(nodes_of(block)))
        volumes[block], folded[block] = volume, smallest <= 0
    if affine is not None:
        volumes *= np.linalg.det(affine[:-1, :-1])
    return volumes, folded


def any_fold(field: Field, blocks: Iterable[Block]) -> bool:
    """Whether `measure` would find a fold in one of the ``blocks``."""
    return any(_measure_block(field.on_grid(nodes_of(block)))[1].min() <= 0 for block in blocks)


def _measure_block(nodes: np.ndarray) -> np.ndarray:
    """Split by the parity of their numbers, each of a cell's nodes lies at a fixed offset from the cell."""
    ndim, lattice = len(nodes), [(n + 1) // 2 for n in nodes.shape[1:]]
    by_parity = np.zeros((ndim, *[2] * ndim, *lattice))
    for parity in product((0, 1), repeat=ndim):
        part = nodes[:, *(slice(odd, None, 2) for odd in parity)]
        place: list[int | slice] = [slice(None), *parity, *(slice(n) for n in part.shape[1:])]
        by_parity[tuple(place)] = part
    beyond, parities = np.divmod(node_steps(ndim).T + 1, 2)
    offsets = np.tile(np.ravel_multi_index((*parities, *beyond), by_parity.shape[1:]), (ndim, 1))
    span = 0, int(np.ravel_multi_index([n - 2 for n in lattice], lattice)) + 1
    measured, weights = np.empty((2, *lattice)), np.tile(np.eye(3**ndim), (ndim, 1, 1))
    Simplices(by_parity.reshape(ndim, -1), offsets, weights, span).measure_cells(*measured.reshape(2, -1))
    return measured[:, *[slice(-1)] * ndim]
