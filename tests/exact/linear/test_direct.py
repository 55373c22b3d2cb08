import numpy as np
import pytest
from hypothesis import given

from exact.kkt_systems import as_vector, dense_kkt, linearised
from exact.model.oracles import assert_close, grids, on_each_grid, quickly
from napari_massreg.exact.linear.direct import DirectSolver
from napari_massreg.exact.model.material import Material


def check_against_dense(system, share):
    grid = system.grid
    direction = DirectSolver(grid, system.material).solve(system, 0.0)
    expected, split = np.linalg.solve(*dense_kkt(system)), grid.is_unknown.sum()
    assert_close(as_vector(grid, direction)[:split], expected[:split], share)
    assert_close(as_vector(grid, direction)[split:], expected[split:], share)
    assert not direction.u[~grid.is_unknown].any()
    assert not direction.multiplier[~grid.is_cell].any()


@on_each_grid
@pytest.mark.parametrize("material", [Material(), Material(50.0, 2.0)], ids=str)
def test_step_solves_the_dense_kkt_system(grid, material):
    check_against_dense(linearised(grid, material), 1e-8)


@on_each_grid
def test_feasibility_step_survives_a_tiny_stabilisation(grid):
    check_against_dense(linearised(grid, Material(), 1e-8, feasibility=True), 1e-4)


@quickly
@given(grids())
def test_any_small_grid(grid):
    check_against_dense(linearised(grid, Material(1.0), 0.1, uniform=True), 1e-9)
