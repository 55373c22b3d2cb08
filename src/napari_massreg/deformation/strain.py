"""The Green-Lagrange strain of a map, cell by cell."""

import numpy as np

from .field import Block, Field, centres_of


def green_lagrange(field: Field, affine: np.ndarray | None, spacing: tuple[float, ...]) -> np.ndarray:
    """E = (FᵀF − I)/2 of the deformation gradient F in physical units, of shape (d, d, *shape)."""
    ndim = len(field.shape)
    to_physical = np.diag(spacing) @ (np.eye(ndim) if affine is None else affine[:-1, :-1])
    strain = np.empty((ndim, ndim, *field.shape))
    for block in field.blocks():
        columns = [np.tensordot(to_physical / spacing[k], _span(field, block, k), 1) for k in range(ndim)]
        for i in range(ndim):
            for j in range(i + 1):
                product = (columns[i] * columns[j]).sum(axis=0)
                strain[i, j][block] = strain[j, i][block] = (product - (i == j)) / 2
    return strain


def _span(field: Field, block: Block, axis: int) -> np.ndarray:
    """The vector between the centres of each deformed cell's two faces normal to ``axis``."""
    nodes = centres_of(block)
    nodes[axis] = 2 * np.arange(block[axis].start, block[axis].stop + 1)
    span = np.diff(field.on_grid(nodes), axis=axis + 1)
    span[axis] += 1
    return span
