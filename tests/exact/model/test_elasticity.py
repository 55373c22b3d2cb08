import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exact.model import oracles
from exact.model.oracles import assert_close, grids, on_each_grid, quickly, random_displacement, seeds
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model.cells import DeformedCells
from napari_massreg.exact.model.material import Material, StiffnessMatrix

with_and_without_curvature = pytest.mark.parametrize("material", [Material(), Material(3.0, 1.7)], ids=str)
materials = st.builds(Material, st.floats(0, 100), st.sampled_from([0.0, 0.5, 4.0]))


def force(grid, material, u, dtype=np.float64):
    out = grid.zeros(grid.ndim, dtype=dtype)
    StiffnessMatrix(grid, material, dtype).apply(u.astype(dtype), out)
    return out


@quickly
@given(grids(), materials, seeds)
def test_force_is_the_gradient_of_the_curl_div_energy(grid, material, seed):
    u, v = random_displacement(grid, seed=seed), random_displacement(grid, seed=seed + 1)
    ahead, behind = (oracles.elastic_energy(grid, material, u + t * v) for t in (1, -1))
    result = force(grid, material, u)
    assert np.vdot(v, result) == pytest.approx((ahead - behind) / 2, abs=1e-12 * (ahead + behind))
    assert not result[~grid.is_unknown].any()


@on_each_grid
def test_the_terms_add_up_to_the_matrix(grid):
    u, material = random_displacement(grid), Material(2.0, 5.0)
    elastic, curvature = (term.at(DeformedCells(grid, u)) for term in material.terms(grid))
    assert elastic.value == pytest.approx(oracles.elastic_energy(grid, Material(2.0), u), rel=1e-12)
    assert_close(elastic.gradient + curvature.gradient, force(grid, material, u), 1e-13)


@on_each_grid
@with_and_without_curvature
def test_operator_is_symmetric_positive_definite_and_within_its_bound(grid, material):
    matrix = oracles.dense(grid, lambda u: force(grid, material, u)[grid.is_unknown])
    assert_close(matrix, matrix.T, 1e-13)
    assert np.linalg.eigvalsh(matrix)[0] > 1e-3
    bound = np.broadcast_to(StiffnessMatrix(grid, material).row_sum_bound(), grid.is_unknown.shape)
    assert np.all(abs(matrix).sum(axis=1) <= bound[grid.is_unknown] * (1 + 1e-12))


@on_each_grid
@with_and_without_curvature
def test_single_precision_agrees_with_double(grid, material):
    u = random_displacement(grid)
    assert_close(force(grid, material, u, np.float32), force(grid, material, u), 1e-5)


@pytest.mark.parametrize("sides", [(1.0, 2.0), (1.0, 0.5, 2.0)])
@with_and_without_curvature
def test_energy_converges_to_the_integral_at_second_order(sides, material):
    wavenumbers = np.square(np.pi / np.array(sides))
    density = (1 + material.curvature**2 * wavenumbers.sum()) * wavenumbers.sum()
    density += (1 + material.lam) * wavenumbers[0]
    exact, errors = density * np.prod(sides) / 2 ** (len(sides) + 1), []
    for n in (8, 16, 32):
        grid = Grid((n,) * len(sides), tuple(side / n for side in sides))
        u = oracles.sampled(grid, oracles.wave)
        errors.append(abs(grid.cell_volume * np.vdot(u, force(grid, material, u)) / 2 / exact - 1))
    assert oracles.orders(errors) == pytest.approx(2, abs=0.05)
    assert errors[-1] < 2e-3
