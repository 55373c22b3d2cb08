"""The model's operators as sparse matrices over the unknowns and the cells, without padding."""

import numpy as np
from scipy import sparse

from ...model import stencil
from ...model.elasticity import laplacian_couplings, laplacian_diagonal
from ...model.grid import Grid
from ...model.material import Material
from ..transfer import kronecker
from .system import KKTSystem


def _from_faces(grid: Grid, component: int, lower: float, upper: float) -> sparse.csr_array:
    """A weighted sum of each cell's two faces along one axis."""
    return kronecker(
        [
            sparse.diags_array([lower, upper], offsets=[-1, 0], shape=(n, n - 1), format="csr")
            if axis == component
            else sparse.eye_array(n, format="csr")
            for axis, n in enumerate(grid.shape)
        ]
    )


def divergence(grid: Grid) -> sparse.csr_array:
    return sparse.hstack([_from_faces(grid, k, -1.0, 1.0) for k in range(grid.ndim)], format="csr")


def centring(grid: Grid) -> sparse.csr_array:
    """The displacement at the cell centres, one component after another."""
    return sparse.block_diag([_from_faces(grid, k, 0.5, 0.5) for k in range(grid.ndim)], format="csr")


def metric(grid: Grid) -> np.ndarray:
    """Each unknown's squared spacing along its own axis."""
    return np.repeat(np.square(grid.spacing), grid.is_unknown.sum(axis=1))


def laplacian(grid: Grid) -> sparse.csr_array:
    blocks = []
    for diagonal, couplings, unknown in zip(
        laplacian_diagonal(grid, np.float64), laplacian_couplings(grid), grid.is_unknown, strict=True
    ):
        upper = sparse.diags_array(list(-couplings), offsets=grid.strides, shape=(grid.size, grid.size))
        blocks.append((upper + upper.T + sparse.diags_array(diagonal)).tocsr()[unknown][:, unknown])
    return sparse.block_diag(blocks, format="csr")


def elasticity(grid: Grid, material: Material) -> sparse.csr_array:
    shear, div = laplacian(grid), divergence(grid)
    matrix = shear + (1 + material.lam) * (div.T @ div)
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
    """W − A: the penalties' Hessian and the damping."""
    grid = system.grid
    penalties = _stencil_matrix(grid, system.penalty_jacobian)
    terms = penalties.T @ penalties
    if system.damping.any():
        centre, damping = centring(grid), np.tile(system.damping[grid.is_cell], grid.ndim).astype(float)
        terms += centre.T @ sparse.diags_array(damping) @ centre
    return terms.tocsr()
