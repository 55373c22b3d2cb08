import pytest

from exact.kkt_systems import dense_elasticity, dense_jacobian, dense_local_terms, linearised
from exact.model import oracles
from exact.model.oracles import assert_close, on_each_grid
from napari_massreg.exact.linear import assembly
from napari_massreg.exact.model.material import Material


@on_each_grid
def test_divergence(grid):
    u = oracles.random_displacement(grid)
    unknowns = u[grid.is_unknown]
    assert_close(assembly.divergence(grid) @ unknowns, oracles.divergence(grid, u).ravel(), 1e-14)


@on_each_grid
@pytest.mark.parametrize("material", [Material(), Material(7.0, 1.3), Material(7.0, 1.3, shear=3.0)], ids=str)
def test_elasticity_is_the_matrix_of_the_kernel(grid, material):
    assert_close(assembly.stiffness(grid, material).toarray(), dense_elasticity(grid, material), 1e-13)


@on_each_grid
def test_jacobian_and_local_terms_are_the_matrices_of_their_rows(grid):
    system = linearised(grid, Material())
    assert len(system.penalty_jacobian.cells)
    assert_close(assembly.jacobian(system.jacobian).toarray(), dense_jacobian(system), 1e-14)
    assert_close(assembly.local_terms(system).toarray(), dense_local_terms(system), 1e-13)
