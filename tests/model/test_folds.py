import numpy as np
import pytest
from hypothesis import given

from model import oracles
from model.oracles import grids, on_each_grid, quickly, random_cells, random_displacement, seeds
from napari_massreg.model import cells
from napari_massreg.model.folds import THINNEST_SHARE, FoldPenalty


def penalty_at(grid, u, stiffness):
    return FoldPenalty(grid, u, *cells.volumes(grid, u), stiffness)


@quickly
@given(grids(), seeds)
def test_value_and_residuals_match_the_definition(grid, seed):
    u, stiffness = random_displacement(grid, 0.8, seed), np.maximum(random_cells(grid, -1, 5), 0)
    simplices = oracles.simplex_volumes(grid, u)
    squares = grid.cells(stiffness) * np.maximum(0, THINNEST_SHARE * simplices.mean(axis=0) - simplices) ** 2
    penalty = penalty_at(grid, u, stiffness)
    residuals, rows = penalty.linearised()
    assert penalty.value == pytest.approx(squares.sum() / 2, rel=1e-10)
    by_cell = np.bincount(rows.cells, residuals**2, grid.size)
    np.testing.assert_allclose(grid.cells(by_cell), squares.sum(axis=0), atol=1e-10)


@on_each_grid
def test_well_shaped_cells_cost_nothing(grid):
    penalty = penalty_at(grid, random_displacement(grid, 0.05), grid.from_cells(1.0))
    residuals, rows = penalty.linearised()
    assert penalty.value == len(residuals) == len(rows.cells) == 0


@on_each_grid
def test_taylor_remainder_is_of_second_order(grid):
    u, direction = random_displacement(grid, 0.8), random_displacement(grid, seed=1)
    stiffness = random_cells(grid, 1, 5)
    penalty = penalty_at(grid, u, stiffness)
    residuals, rows = penalty.linearised()
    change = np.zeros(len(residuals), np.float32)
    rows.apply(direction.astype(np.float32), change)
    remainders = [
        abs(penalty_at(grid, u + t * direction, stiffness).value - penalty.value - t * (residuals @ change))
        for t in (2e-3, 1e-3, 5e-4)
    ]
    assert penalty.value > 0
    assert oracles.orders(remainders) == pytest.approx(2, abs=0.1)
