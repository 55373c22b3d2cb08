import numpy as np
import pytest

from exact.model import oracles
from exact.model.oracles import assert_close, on_each_grid, random_cells, random_displacement
from napari_massreg.exact.model.cells import DeformedCells
from napari_massreg.exact.model.curvature import Curvature
from napari_massreg.exact.model.elasticity import Elasticity
from napari_massreg.exact.model.folds import FoldPenalty
from napari_massreg.exact.model.stencil import SparseRows

QUADRATIC = {"elasticity": lambda grid: Elasticity(grid, 3.0), "curvature": lambda grid: Curvature(grid, 1.7)}
TERMS = QUADRATIC | {"folds": lambda grid: FoldPenalty(grid.from_cells(0.3), random_cells(grid, 1, 5))}


def expansions(name, grid, steps):
    u, v = random_displacement(grid, 0.8), random_displacement(grid, seed=1)
    return v, [TERMS[name](grid).at(DeformedCells(grid, u + t * v)) for t in (0, *steps)]


@on_each_grid
@pytest.mark.parametrize("name", TERMS)
def test_the_gradient_leaves_a_remainder_of_second_order(grid, name):
    steps = (2e-3, 1e-3, 5e-4)
    v, (here, *others) = expansions(name, grid, steps)
    slope = np.vdot(here.gradient, v)
    remainders = [abs(there.value - here.value - t * slope) for t, there in zip(steps, others, strict=True)]
    assert oracles.orders(remainders) == pytest.approx(2, abs=0.1)


@on_each_grid
@pytest.mark.parametrize("name", QUADRATIC)
def test_a_quadratic_terms_hessian_is_exact(grid, name):
    v, (here, there) = expansions(name, grid, [1])
    assert_close(here.hessian_product(v), there.gradient - here.gradient, 1e-12)


@on_each_grid
def test_a_penaltys_hessian_is_that_of_its_linearised_residuals(grid):
    v, (here, there) = expansions("folds", grid, [1e-7])
    expected = np.square((there.residuals - here.residuals) / 1e-7).sum()
    assert np.vdot(v, here.hessian_product(v)) == pytest.approx(expected, rel=1e-4)


@on_each_grid
def test_the_rows_of_several_penalties_stack_in_the_order_of_their_cells(grid):
    cells, v = DeformedCells(grid, random_displacement(grid, 0.8)), random_displacement(grid, seed=1)
    parts = [
        FoldPenalty(grid.from_cells(threshold), grid.from_cells(1.0)).at(cells) for threshold in (0.3, 0.6)
    ]
    stacked = SparseRows.stacked([part.jacobian for part in parts])
    change = np.empty(len(stacked.cells), np.float32)
    stacked.apply(v.astype(np.float32), change)
    assert change @ change == pytest.approx(sum(np.vdot(v, p.hessian_product(v)) for p in parts), rel=1e-4)
    assert np.all(np.diff(stacked.cells) >= 0)
