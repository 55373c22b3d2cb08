"""The assembled operators that the paper's solvers weights."""

import numpy as np
from scipy import sparse

from ....core.grid import Grid
from .. import assembly
from ..system import Direction, KKTSystem


def cell_laplacian(grid: Grid) -> sparse.csr_array:
    """−div·grad on the cells, with no flux through the walls."""
    div = assembly.divergence(grid)
    return (div @ sparse.diags_array(1 / assembly.metric(grid)) @ div.T).tocsr()


def with_short_indices(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix with 32-bit indices, which pyamg's kernels need."""
    rows = matrix.tocsr()
    return sparse.csr_array(
        (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
    )


class ProjectedJacobian:
    """ΠB, with Π = I − weights·1ᵀ left unassembled because it is dense."""

    def __init__(self, system: KKTSystem) -> None:
        self.unprojected = assembly.jacobian(system.jacobian)
        self.weights = system.weights[system.grid.is_cell]

    def apply(self, u: np.ndarray) -> np.ndarray:
        change = self.unprojected @ u
        return change - self.weights * change.sum()

    def transposed(self, p: np.ndarray) -> np.ndarray:
        return self.unprojected.T @ (p - self.weights @ p)


def padded_direction(grid: Grid, u: np.ndarray, multiplier: np.ndarray, iterations: int) -> Direction:
    padded = grid.zeros(grid.ndim)
    padded[grid.is_unknown] = u
    return Direction(padded, grid.from_cells(multiplier.reshape(grid.shape)), iterations)
