import numpy as np
import pytest

from exact.model import oracles
from exact.model.oracles import assert_close, on_each_grid, random_displacement
from napari_massreg.exact.linear.aggregation import Aggregation, GramOperator
from napari_massreg.exact.model import stencil


def doubled(grid, less=0):
    return grid.resized(tuple(2 * n - less for n in grid.shape))


def random_rows(grid, count):
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (*stencil.entries(grid.ndim).shape[:2], count)).astype(np.float32)
    return rows, rng.random(count, np.float32)


def plain_gram(fine, coarse, rows, weight, cells):
    """Σ weight · r·rᵀ, where r is a row's response to each affine displacement of its coarse cell."""
    ndim, ratio = fine.ndim, np.divide(fine.shape, coarse.shape)
    gram = np.zeros((coarse.size, ndim * (ndim + 1), ndim * (ndim + 1)))
    for n, cell in enumerate(cells):
        centre = np.array(np.unravel_index(cell, fine.padded)) - 0.5
        parent, response = np.floor(centre / ratio).astype(int), []
        for k, steps in enumerate(stencil.entries(ndim)):
            place = (centre + steps - np.eye(ndim)[k] / 2) / ratio - (parent + 0.5)
            response += [ratio[k] * rows[k, :, n] @ values for values in (np.ones(len(steps)), *place.T)]
        gram[np.ravel_multi_index(parent + 1, coarse.padded)] += weight[n] * np.outer(response, response)
    return gram


def features(grid, u):
    """Each component's value and slopes in each cell: (cells, d·(d + 1))."""
    centres = np.indices(grid.shape).reshape(grid.ndim, -1)
    values = [oracles.displacement_at(grid, u, centres)]
    for half in np.eye(grid.ndim)[..., None] / 2:
        upper, lower = (oracles.displacement_at(grid, u, centres + step) for step in (half, -half))
        values.append(upper - lower)
    return np.transpose(values, (2, 1, 0)).reshape(grid.cell_count, -1)


def random_gram(grid):
    width = grid.ndim * (grid.ndim + 1)
    roots = np.random.default_rng(1).normal(size=(grid.size, width, width)) * grid.is_cell[:, None, None]
    return (roots @ roots.transpose(0, 2, 1)).astype(np.float32)


@on_each_grid
@pytest.mark.parametrize("listed", [False, True], ids=["every-cell", "listed-cells"])
def test_rows_are_gathered_by_their_response_to_affine_motion(grid, listed):
    fine = grid.resized(tuple(n + 2 for n in grid.shape))
    cells = np.flatnonzero(fine.is_cell)
    cells = np.random.default_rng(2).choice(cells, 50) if listed else cells
    rows, weight = random_rows(fine, len(cells) if listed else fine.size)
    aggregation, used = Aggregation(fine, grid), slice(None) if listed else cells
    gram = aggregation.zeros()
    aggregation.add_rows(gram, rows, weight, cells if listed else None)
    assert_close(gram, plain_gram(fine, grid, rows[..., used], weight[used], cells), 1e-5)


@on_each_grid
def test_coarsening_a_gram_field_equals_aggregation_in_one_go(grid):
    middle = doubled(grid)
    fine = doubled(middle)
    rows, weight = random_rows(fine, fine.size)
    grams = []
    for aggregation in (Aggregation(fine, middle), Aggregation(fine, grid)):
        grams.append(aggregation.zeros())
        aggregation.add_rows(grams[-1], rows, weight, None)
    assert_close(Aggregation(middle, grid).coarsened(grams[0]), grams[1], 1e-5)


@on_each_grid
def test_gram_operator_is_the_quadratic_form_of_the_features(grid):
    gram, u = random_gram(grid), random_displacement(grid)
    to_features = oracles.dense(grid, lambda v: features(grid, v)).reshape(grid.cell_count, gram.shape[1], -1)
    matrix = np.tensordot(to_features, gram[grid.is_cell] @ to_features, ([0, 1], [0, 1]))
    operator, (out, bound) = GramOperator(grid), grid.zeros(2, grid.ndim, dtype=np.float32)
    operator.update(gram)
    operator.add_product(u.astype(np.float32), out)
    operator.add_row_sum_bound(bound)
    assert_close(out[grid.is_unknown], matrix @ u[grid.is_unknown], 1e-5)
    assert np.all(abs(matrix).sum(axis=1) <= bound[grid.is_unknown] * (1 + 1e-5))
