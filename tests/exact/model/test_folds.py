import numpy as np
import pytest
from hypothesis import given

from exact.model import oracles
from exact.model.oracles import grids, on_each_grid, quickly, random_cells, random_displacement, seeds
from napari_massreg.exact.model.cells import DeformedCells
from napari_massreg.exact.model.folds import FoldPenalty

THRESHOLD = 0.3


def penalty_at(grid, u, stiffness):
    return FoldPenalty(grid.from_cells(THRESHOLD), stiffness).at(DeformedCells(grid, u))


@quickly
@given(grids(), seeds)
def test_value_and_residuals_match_the_definition(grid, seed):
    u, stiffness = random_displacement(grid, 0.8, seed), np.maximum(random_cells(grid, -1, 5), 0)
    simplices = oracles.simplex_volumes(grid, u)
    squares = grid.cells(stiffness) * np.maximum(0, THRESHOLD * simplices.mean(axis=0) - simplices) ** 2
    penalty = penalty_at(grid, u, stiffness)
    residuals, rows = penalty.residuals, penalty.jacobian
    assert penalty.value == pytest.approx(squares.sum() / 2, rel=1e-10)
    by_cell = np.bincount(rows.cells, residuals**2, grid.size)
    np.testing.assert_allclose(grid.cells(by_cell), squares.sum(axis=0), atol=1e-10)


@on_each_grid
def test_well_shaped_cells_cost_nothing(grid):
    penalty = penalty_at(grid, random_displacement(grid, 0.05), grid.from_cells(1.0))
    residuals, rows = penalty.residuals, penalty.jacobian
    assert penalty.value == len(residuals) == len(rows.cells) == 0


@on_each_grid
def test_a_margin_stiffens_the_hessian_and_leaves_the_value_and_the_gradient(grid):
    cells, v = DeformedCells(grid, random_displacement(grid, 0.6)), random_displacement(grid, 1.0, 1)
    plain, wide = (
        FoldPenalty(grid.from_cells(THRESHOLD), grid.from_cells(1.0), margin).at(cells)
        for margin in (0, 0.24)
    )
    assert wide.value == pytest.approx(plain.value)
    np.testing.assert_allclose(wide.gradient, plain.gradient, atol=1e-5)
    assert np.vdot(v, wide.hessian_product(v)) > 1.01 * np.vdot(v, plain.hessian_product(v))


@on_each_grid
def test_however_stiff_the_penalty_a_row_in_the_margin_is_no_stiffer_than_a_barrier(grid):
    cells = DeformedCells(grid, random_displacement(grid, 0.05))
    stiff, stiffer = (
        FoldPenalty(grid.from_cells(THRESHOLD), grid.from_cells(stiffness), 2.0).at(cells).jacobian.rows
        for stiffness in (1e2, 1e6)
    )
    assert stiff.any()
    np.testing.assert_allclose(stiffer, stiff, atol=1e-5)
