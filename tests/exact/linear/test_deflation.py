from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from exact.kkt_systems import dense_elasticity, dense_jacobian, dense_local_terms, linearised
from exact.model.oracles import assert_close, on_each_grid
from napari_massreg.core.grid import Grid
from napari_massreg.exact.linear.cholesky import Cholesky
from napari_massreg.exact.linear.deflation import Deflation, stiff_cells
from napari_massreg.exact.linear.direct import DirectSolver
from napari_massreg.exact.linear.matrix_free import MatrixFreeSolver
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.model.stencil import SparseRows
from napari_massreg.exact.settings import DEFAULTS

GRID = Grid((24, 22), (1.0, 1.0))
MATERIAL = Material(3.0, shear=2.0)


def test_the_factorisation_inverts_a_sparse_matrix():
    root = sparse.random_array((40, 40), density=0.1, rng=0)
    matrix, x = (root.T @ root + sparse.eye_array(40)).tocsc(), np.arange(40.0)
    np.testing.assert_allclose(Cholesky(matrix).solve(matrix @ x), x, atol=1e-10)


@on_each_grid
def test_the_preconditioner_is_symmetric_and_exact_on_the_stiff_cells_unknowns(grid):
    system, unknown = linearised(grid, MATERIAL), grid.is_unknown.ravel()
    weight = np.append(1 / np.maximum(system.epsilon, 1e-9), np.ones(len(system.penalty_jacobian.cells)))
    jacobian = dense_jacobian(system)
    matrix = dense_elasticity(grid, MATERIAL) + dense_local_terms(system)
    matrix += jacobian.T @ (jacobian / system.epsilon[grid.is_cell, None])
    cell = np.flatnonzero(grid.is_cell)[:1]
    deflation = Deflation(system, MATERIAL, weight, cell, lambda x, out: np.multiply(x, 1e-3, out=out))

    def preconditioned(column):
        residual, out = np.zeros((2, len(unknown)))
        residual[unknown] = column
        deflation(residual, out)
        return out[unknown]

    inverse = np.array([preconditioned(column) for column in np.eye(len(matrix))])
    own = jacobian[0] != 0
    assert not own.all()
    assert_close(inverse, inverse.T, 1e-6)
    np.testing.assert_allclose((inverse @ matrix)[:, own], np.eye(len(matrix))[:, own], atol=1e-4)


def with_a_stiff_patch(**options):
    system = linearised(GRID, MATERIAL, **options)
    rows, factor = system.penalty_jacobian, np.ones(GRID.size, np.float32)
    GRID.cells(factor)[4:12, 4:12] = np.random.default_rng(0).uniform(30, 1000, (8, 8))
    return replace(system, penalty_jacobian=SparseRows(GRID, rows.rows * factor[rows.cells], rows.cells))


def test_deflation_resolves_a_step_that_stiff_rows_would_hold_up():
    system = replace(with_a_stiff_patch(), most_iterations=80)
    exact = DirectSolver(GRID, MATERIAL).solve(system).u

    def error(settings):
        found = MatrixFreeSolver(GRID, MATERIAL, settings).solve(system, 1e-5).u
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    assert error(DEFAULTS) < 0.02
    assert error(replace(DEFAULTS, stiff_rows=(np.inf, np.inf))) > 0.2


def test_a_deflated_feasibility_step_agrees_with_the_direct_solve():
    system = replace(with_a_stiff_patch(feasibility=True), feasibility=True)
    exact, found = (solver(GRID, MATERIAL).solve(system, 1e-5) for solver in (DirectSolver, MatrixFreeSolver))
    assert_close(found.u, exact.u, 5e-3)


@pytest.mark.parametrize("most", [3, 1000])
def test_only_the_stiffest_cells_are_chosen(most):
    cells = stiff_cells(with_a_stiff_patch(), replace(DEFAULTS, most_stiff_cells=most))
    patch = GRID.cells(np.arange(GRID.size))[4:12, 4:12]
    assert 3 <= len(cells) <= most
    assert np.isin(cells, patch).all()
