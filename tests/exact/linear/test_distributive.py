import numpy as np

from exact.kkt_systems import dense_jacobian, linearised
from exact.model import oracles
from exact.model.oracles import on_each_grid
from napari_massreg.exact.linear.distributive import CurlRelaxation
from napari_massreg.exact.model.material import Material


def relaxation_matrix(grid, row_sums):
    curls = CurlRelaxation(grid)
    curls.bound(row_sums)

    def relaxed(residual):
        out = np.zeros(residual.shape, np.float32)
        curls.add(residual.astype(np.float32), 1.0, out)
        assert not out[~grid.is_unknown].any()
        return out[grid.is_unknown]

    return oracles.dense(grid, relaxed)


@on_each_grid
def test_it_reaches_all_motion_that_is_free_of_divergence_and_no_other(grid):
    matrix = relaxation_matrix(grid, np.ones((grid.ndim, grid.size), np.float32))
    assert abs(oracles.dense(grid, lambda u: oracles.divergence(grid, u)) @ matrix).max() < 1e-6
    assert np.linalg.matrix_rank(matrix, 1e-5) == len(matrix) - (grid.cell_count - 1)


@on_each_grid
def test_it_never_overshoots_on_the_constraints_penalty(grid):
    system, row_sums = linearised(grid, Material()), np.full((grid.ndim, grid.size), 1e-6, np.float32)
    system.jacobian.add_row_sum_bound(grid.from_cells(1.0, np.float32), row_sums, solenoidal=True)
    jacobian = dense_jacobian(system)
    assert 0.02 < np.linalg.eigvalsh(jacobian @ relaxation_matrix(grid, row_sums) @ jacobian.T)[-1] <= 1
