import numpy as np
import pytest
from hypothesis import given

from exact.model import oracles
from exact.model.oracles import assert_close, grids, on_each_grid, quickly, random_displacement, seeds
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model import stencil

for_both_kinds = pytest.mark.parametrize("listed", [False, True], ids=["every-cell", "listed-cells"])


class Rows:
    """A random operator of either kind, with what the two kinds do differently."""

    def __init__(self, grid, listed, seed=0):
        self.grid, self.cells = grid, np.flatnonzero(grid.is_cell)
        if listed:
            self.cells = np.random.default_rng(seed).choice(self.cells, grid.cell_count)
        self.count = len(self.cells) if listed else grid.size
        self.used = slice(None) if listed else grid.is_cell
        self.raw = np.zeros((*stencil.entries(grid.ndim).shape[:2], self.count), np.float32)
        self.raw[..., self.used] = np.random.default_rng(seed).uniform(-1, 1, self.raw[..., self.used].shape)
        rows = self.raw.copy()
        stencil.eliminate_ghosts(grid, rows, self.cells if listed else None)
        self.operator = (
            stencil.SparseRows(grid, rows, self.cells) if listed else stencil.CellOperator(grid, rows)
        )

    def apply(self, u):
        out = np.zeros(self.count, np.float32)
        self.operator.apply(u.astype(np.float32), out)
        return out

    def expected(self, u):
        return oracles.row_products(self.grid, self.raw[..., self.used], self.cells, u)


def check_product_and_adjoint(grid, listed, seed):
    rows, u = Rows(grid, listed, seed), random_displacement(grid, seed=seed + 1)
    assert_close(rows.apply(u)[rows.used], rows.expected(u), 1e-5)
    p = np.random.default_rng(seed + 2).uniform(-1, 1, rows.count).astype(np.float32)
    out = np.ones(grid.is_unknown.shape, np.float32)
    rows.operator.add_transposed(p, out)
    terms = p[rows.used] * rows.expected(u)
    assert np.vdot(out - 1, u) == pytest.approx(terms.sum(), abs=1e-5 * np.linalg.norm(terms))
    np.testing.assert_array_equal(out[~grid.is_unknown], 1)


@for_both_kinds
@quickly
@given(grids(), seeds)
def test_product_takes_in_the_ghosts_and_the_transpose_is_its_adjoint(listed, grid, seed):
    check_product_and_adjoint(grid, listed, seed)


@pytest.mark.parametrize("shape", [(523, 509), (47, 45, 43)])
def test_grids_of_several_blocks_and_threads(shape):
    check_product_and_adjoint(Grid(shape, (1.0,) * len(shape)), False, 0)


@on_each_grid
@for_both_kinds
def test_norms_and_row_sum_bound_match_the_dense_matrix(grid, listed):
    rows = Rows(grid, listed)
    matrix = oracles.dense(grid, rows.expected)
    assert_close(rows.operator.squared_norms[rows.used], np.square(matrix).sum(axis=1), 1e-5)
    weight = np.random.default_rng(3).random(rows.count, np.float32)
    bound = grid.zeros(grid.ndim, dtype=np.float32)
    rows.operator.add_row_sum_bound(weight, bound)
    assert_close(bound[grid.is_unknown], abs(matrix).T @ (weight[rows.used] * abs(matrix).sum(axis=1)), 1e-5)


@pytest.mark.parametrize("ndim", [2, 3])
def test_own_faces_are_the_cells_lower_and_upper_face(ndim):
    for k, faces in enumerate(stencil.own_faces(ndim)):
        np.testing.assert_array_equal(stencil.entries(ndim)[k, faces], [np.zeros(ndim), np.eye(ndim)[k]])
