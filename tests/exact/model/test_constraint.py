import numpy as np
import pytest
from hypothesis import given

from exact.model import oracles
from exact.model.oracles import assert_close, grids, on_each_grid, quickly, random_displacement, seeds
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model.constraint import MassConstraint


def random_constraint(grid):
    return MassConstraint(grid, *np.random.default_rng(5).uniform(0.2, 1, (2, *grid.shape)))


@on_each_grid
def test_at_rest_the_mismatch_is_the_difference_at_equal_mass(grid):
    reference, template = np.random.default_rng(0).uniform(0.2, 1, (2, *grid.shape))
    value = MassConstraint(grid, reference, 3 * template).evaluate(grid.zeros(grid.ndim))
    assert value.mass_factor == pytest.approx(3 * template.sum() / reference.sum())
    assert_close(grid.cells(value.residual), 3 * template - value.mass_factor * reference, 1e-9)


@quickly
@given(grids(), seeds)
def test_mismatch_sums_to_zero_and_stays_in_the_cells(grid, seed):
    residual = random_constraint(grid).evaluate(random_displacement(grid, 1.0, seed)).residual
    assert abs(residual.sum()) < 1e-13 * abs(residual).sum()
    assert not residual[~grid.is_cell].any()


@on_each_grid
def test_taylor_remainder_of_the_projected_jacobian_is_of_second_order(grid):
    constraint = random_constraint(grid)
    u, direction = random_displacement(grid, 0.4), random_displacement(grid, seed=1)
    value, change = constraint.evaluate(u), grid.zeros(dtype=np.float32)
    constraint.jacobian(value).apply(direction.astype(np.float32), change)
    projected = change - constraint.weights * change.sum()
    remainders = [
        np.linalg.norm(constraint.evaluate(u + t * direction).residual - value.residual - t * projected)
        for t in 2e-3 / 2 ** np.arange(5)
    ]
    assert oracles.orders(remainders) == pytest.approx(2, abs=0.05)


@on_each_grid
def test_jacobian_may_reuse_earlier_rows(grid):
    constraint = random_constraint(grid)
    first, second = (constraint.evaluate(random_displacement(grid, 0.4, seed)) for seed in (0, 1))
    reused = constraint.jacobian(second, constraint.jacobian(first).rows)
    np.testing.assert_array_equal(reused.rows, constraint.jacobian(second).rows)


def test_a_mass_preserving_map_meets_the_constraint_at_second_order():
    errors = []
    for n in (16, 32, 64):
        grid = Grid((n, n), (1.0, 1.0))
        y, x = (np.indices(grid.shape) + 0.5) / n

        def density(y, x):
            return 2 + np.cos(np.pi * y) * np.cos(2 * np.pi * x)

        shift = 0.1 * oracles.wave(y, x)
        reference = density(y + shift, x) * (1 + np.pi * shift / np.tan(np.pi * y))
        u = oracles.sampled(grid, lambda *point: 0.1 * oracles.wave(*point))
        errors.append(abs(MassConstraint(grid, reference, density(y, x)).evaluate(u).residual).max())
    assert oracles.orders(errors) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 1e-3
