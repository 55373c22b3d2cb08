"""The model's operators as sparse matrices over the unknowns and the cells, without padding."""

from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ...core.grid import Grid
from ..model import stencil
from ..model.elasticity import laplacian_couplings, laplacian_diagonal
from ..model.material import Material
from .system import KKTSystem


def _from_faces(grid: Grid, lower: float, upper: float) -> list[sparse.csr_array]:
    """For each axis, a weighted sum of each cell's two faces along it."""
    cells, number = np.flatnonzero(grid.is_cell), np.cumsum(grid.is_unknown).reshape(grid.ndim, -1) - 1
    matrices = []
    for k, stride in enumerate(grid.strides):
        faces = np.stack([cells, cells + stride])
        side, row = np.nonzero(grid.is_unknown[k, faces])
        entries = np.array([lower, upper])[side], (row, number[k, faces[side, row]])
        matrices.append(sparse.csr_array(entries, shape=(len(cells), number[-1, -1] + 1)))
    return matrices


def divergence(grid: Grid) -> sparse.csr_array:
    return reduce(add, _from_faces(grid, -1.0, 1.0))


def metric(grid: Grid) -> np.ndarray:
    """Each unknown's squared spacing along its own axis."""
    return np.repeat(np.square(grid.spacing), grid.is_unknown.sum(axis=1))


def laplacian(grid: Grid) -> sparse.csr_array:
    unknown, number = np.flatnonzero(grid.is_unknown), np.cumsum(grid.is_unknown) - 1
    couplings = laplacian_couplings(grid)[unknown // grid.size]
    values = np.column_stack([laplacian_diagonal(grid, np.float64).ravel()[unknown], -couplings, -couplings])
    neighbours = unknown[:, None] + np.array([0, *grid.strides, *np.negative(grid.strides)])
    used = grid.is_unknown.ravel()[neighbours]
    return sparse.csr_array((values[used], (np.nonzero(used)[0], number[neighbours[used]])))


def stiffness(grid: Grid, material: Material) -> sparse.csr_array:
    """A."""
    shear, div = laplacian(grid), divergence(grid)
    matrix = material.shear * shear + (1 + material.lam) * (div.T @ div)
    if material.curvature:
        matrix += shear @ sparse.diags_array(material.curvature**2 / metric(grid)) @ shear
    return matrix.tocsr()


def _stencil_matrix(grid: Grid, rows: stencil.SparseRows) -> sparse.csr_array:
    count, width = rows.weights.shape
    entries = rows.weights.ravel().astype(float), (rows.cells[:, None] + rows.offsets).ravel()
    matrix = sparse.csr_array((*entries, width * np.arange(count + 1)), shape=(count, grid.ndim * grid.size))
    return matrix[:, np.flatnonzero(grid.is_unknown)]


def jacobian(operator: stencil.CellOperator) -> sparse.csr_array:
    grid, cells = operator.grid, np.flatnonzero(operator.grid.is_cell)
    return _stencil_matrix(grid, stencil.SparseRows(grid, operator.rows[..., cells], cells))


def local_terms(system: KKTSystem) -> sparse.csr_array:
    """W − A: the penalties' Hessian."""
    penalties = _stencil_matrix(system.grid, system.penalty_jacobian)
    return (penalties.T @ penalties).tocsr()
