import numpy as np
import pytest
from hypothesis import given

from exact.model import oracles
from exact.model.oracles import assert_close, grids, on_each_grid, quickly, random_displacement, seeds, wave
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model import stencil
from napari_massreg.exact.model.cells import DeformedCells


@quickly
@given(grids(), seeds)
def test_volumes_match_the_simplices_determinants(grid, seed):
    u = random_displacement(grid, 0.7, seed)
    cells = DeformedCells(grid, u)
    volume, smallest = cells.volume, cells.smallest
    expected = oracles.simplex_volumes(grid, u)
    assert_close(grid.cells(volume), expected.mean(axis=0), 1e-12)
    assert_close(grid.cells(smallest), expected.min(axis=0), 1e-12)
    np.testing.assert_array_equal([volume[~grid.is_cell], smallest[~grid.is_cell]], 1)


def test_a_grid_large_enough_for_threads_matches_too():
    grid = Grid((131, 127), (1.0, 1.0))
    u = random_displacement(grid, 0.5)
    assert_close(
        grid.cells(DeformedCells(grid, u).volume), oracles.simplex_volumes(grid, u).mean(axis=0), 1e-12
    )


@quickly
@given(grids(), seeds)
def test_cells_tile_the_box_even_when_folded(grid, seed):
    volume = DeformedCells(grid, random_displacement(grid, 2.0, seed)).volume
    assert grid.cells(volume).sum() == pytest.approx(grid.cell_count, rel=1e-12)


def test_a_checkerboard_changes_the_volumes():
    grid = Grid((8, 8), (1.0, 1.0))
    u = 0.1 * grid.is_unknown * (-1) ** np.indices(grid.padded).sum(axis=0).ravel()
    assert abs(grid.cells(DeformedCells(grid, u).volume) - 1)[1:-1, 1:-1].min() > 0.1


@pytest.mark.parametrize("ndim", [2, 3])
def test_volume_converges_to_the_determinant_at_second_order(ndim):
    amplitudes, errors = [0.1, -0.05, 0.07][:ndim], []
    for n in (8, 16, 32):
        grid = Grid((n,) * ndim, (1.0,) * ndim)
        u = oracles.sampled(grid, *[lambda *x, a=a: a * wave(*x) for a in amplitudes])
        x = (np.indices(grid.shape) + 0.5) / n
        # ∇u has rank one, so the determinant is 1 + div u.
        exact = 1 + sum(a * np.pi * wave(*x) / np.tan(np.pi * x[k]) for k, a in enumerate(amplitudes))
        errors.append(abs(grid.cells(DeformedCells(grid, u).volume) - exact).max())
    assert oracles.orders(errors) == pytest.approx(2, abs=0.2)
    assert errors[-1] < 2e-3


@on_each_grid
def test_derivative_matches_central_differences(grid):
    u, direction = random_displacement(grid, 0.4), random_displacement(grid, seed=1)
    factor = oracles.random_cells(grid)
    rows = grid.zeros(*stencil.entries(grid.ndim).shape[:2], dtype=np.float32)
    DeformedCells(grid, u).scaled_volume_derivative(factor, rows)
    ahead, behind = (oracles.simplex_volumes(grid, u + t * direction).mean(axis=0) for t in (1e-5, -1e-5))
    change = oracles.row_products(grid, rows[..., grid.is_cell], np.flatnonzero(grid.is_cell), direction)
    assert_close(change, (grid.cells(factor) * (ahead - behind) / 2e-5).ravel(), 1e-6)
