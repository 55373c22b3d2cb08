import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from exact.model.oracles import assert_close, label, on_each_grid
from napari_massreg.core.boundary import FIXED, SLIDING
from napari_massreg.core.grid import Grid
from napari_massreg.exact.linear import assembly
from napari_massreg.exact.linear.paper.multigrid import Multigrid
from napari_massreg.exact.model.material import Material

for_each_lambda = pytest.mark.parametrize("lam", [0.0, 1.0, 1e4])


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@on_each_grid
@for_each_lambda
def test_cycles_converge_to_the_inverse_of_the_elastic_operator(grid, lam):
    grid = grid.resized(tuple(2 * n + 1 for n in grid.shape))
    multigrid, force = Multigrid(grid, lam), np.random.default_rng(0).normal(size=grid.is_unknown.sum())
    rhs = np.concatenate([force, np.zeros(grid.cell_count)])
    x = np.zeros_like(rhs)
    for _ in range(20):
        x += multigrid.cycle(rhs - multigrid.operator @ x)
    assert_close(x[: len(force)], spsolve(assembly.stiffness(grid, Material(lam)), force), 1e-7)


@for_each_lambda
@pytest.mark.parametrize("n", [32, 64, slow(128), slow(256), slow(512)])
def test_convergence_factor_is_below_0_3(n, lam):
    assert Multigrid(Grid((n, n), (1.0, 1.0)), lam).convergence_factor() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("growth", [2, slow(8)])
@pytest.mark.parametrize(
    "grid",
    [
        Grid((65, 65), (1.0, 1.0)),
        Grid((61, 93), (1.0, 1.0)),
        Grid((65, 65), (2.0, 1.0)),
        Grid((69, 57), (1.0, 2.0), SLIDING),
    ],
    ids=lambda grid: f"{label(grid)}-{grid.spacing}",
)
def test_rate_does_not_grow_with_odd_or_anisotropic_grids(grid, growth):
    # Smaller grids have too few levels to show the rate that all larger ones share.
    larger = Grid(tuple(growth * (n - 1) + 1 for n in grid.shape), grid.spacing, grid.boundary)
    small, large = (Multigrid(each, 1e4).convergence_factor() for each in (grid, larger))
    assert large < min(0.2, small + 0.04)


@pytest.mark.parametrize("boundary", [FIXED, SLIDING], ids=lambda each: each.name)
def test_convergence_factor_in_3d(boundary):
    assert Multigrid(Grid((9, 17, 15), (2.0, 1.0, 1.0), boundary), 1e4).convergence_factor() < 0.3
