from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from exact.kkt_systems import as_vector, dense_elasticity, dense_kkt, linearised
from exact.model.oracles import assert_close, label, on_each_grid
from napari_massreg import InputError, Options, iterate, register, samples
from napari_massreg.core.boundary import SLIDING
from napari_massreg.core.grid import Grid
from napari_massreg.exact.linear import assembly
from napari_massreg.exact.linear.direct import DirectSolver
from napari_massreg.exact.linear.paper.matrices import ProjectedJacobian
from napari_massreg.exact.linear.paper.schur import Commutator, SchurInverse
from napari_massreg.exact.model.constraint import MassConstraint
from napari_massreg.exact.model.folds import FoldPenalty
from napari_massreg.exact.model.material import Material
from napari_massreg.run import Run
from napari_massreg.solver.paper import AlgebraicMultigridSolver, BlockTriangularSolver, above_coarsest

on_grids_of_several_levels = pytest.mark.parametrize(
    "grid",
    [Grid((19, 24), (1.0, 1.0)), Grid((15, 21), (2.0, 1.0), SLIDING), Grid((7, 8, 7), (1.0, 1.0, 1.4))],
    ids=label,
)


def check_against_direct(make_solver, system):
    grid, material = system.grid, system.material
    step, exact = (make(grid, material).solve(system, 1e-8) for make in (make_solver, DirectSolver))
    assert_close(step.u, exact.u, 1e-5)
    assert_close(step.multiplier, exact.multiplier, 1e-4)


@on_grids_of_several_levels
@pytest.mark.parametrize(
    ("lam", "epsilon", "feasibility"), [(0, 1e-3, False), (10, 0.1, False), (0, 1e-7, True)]
)
def test_gmres_step_agrees_with_the_direct_solve(grid, lam, epsilon, feasibility):
    system = linearised(grid, Material(lam), epsilon, feasibility=feasibility)
    check_against_direct(BlockTriangularSolver, system)


@on_grids_of_several_levels
@pytest.mark.parametrize("material", [Material(), Material(2.0, 1.0)], ids=str)
def test_algebraic_multigrid_step_agrees_with_the_direct_solve(grid, material):
    check_against_direct(AlgebraicMultigridSolver, linearised(grid, material, 1e-2, uniform=True))


@on_each_grid
def test_gmres_stops_at_a_share_of_the_mismatch_however_large_the_force(grid):
    system = linearised(grid, Material())
    system = replace(system, force=1e3 * system.force)
    matrix, rhs = dense_kkt(system)
    step = BlockTriangularSolver(grid, Material()).solve(system, 0.1)
    share = np.linalg.norm(matrix @ as_vector(grid, step) - rhs) / np.linalg.norm(system.residual)
    assert 1e-3 < share < 0.15  # the rule measures the augmented system, whose residual differs a little


@pytest.mark.parametrize("epsilon", [1e-8, 1e-3, 1.0])
@pytest.mark.parametrize("shape", [(9, 6), (4, 3, 5)])
def test_commutator_is_exact_for_the_divergence_between_sliding_walls(shape, epsilon):
    grid, material = Grid(shape, (2.0, 1.0, 0.7)[: len(shape)], SLIDING), Material(3.0)
    jacobian = ProjectedJacobian(linearised(grid, material))
    jacobian.unprojected = assembly.divergence(grid)
    div, p = jacobian.unprojected.toarray(), np.random.default_rng(0).random(grid.cell_count)
    product = epsilon * p + div @ np.linalg.solve(dense_elasticity(grid, material), div.T @ p)
    inverse = SchurInverse(Commutator(grid, material), jacobian, np.full(grid.cell_count, epsilon))
    assert_close(inverse.apply(product), p, 1e-5)


def test_preconditioner_needs_few_iterations_on_any_grid():
    counts = []
    for n in (32, 96):
        reference, template, _ = samples.paper_example(n)
        options = Options(floor=0, smoothing=0, levels=1, max_iterations=1)
        (step,) = Run(reference, template, (1.0, 1.0), options, make_solver=BlockTriangularSolver)
        counts.append(step.linear_iterations)
    assert 0 < min(counts) <= max(counts) < 10


@pytest.mark.parametrize("make_solver", [BlockTriangularSolver, AlgebraicMultigridSolver])
def test_nothing_to_solve_gives_a_zero_step(make_solver):
    grid = Grid((9, 8), (1.0, 1.0))
    system = replace(linearised(grid, Material(), feasibility=True), residual=grid.zeros())
    step = make_solver(grid, Material()).solve(system, 0.1)
    assert step.iterations == np.count_nonzero(as_vector(grid, step)) == 0


def test_curvature_is_refused():
    with pytest.raises(ValueError, match="curvature"):
        BlockTriangularSolver(Grid((8, 8), (1.0, 1.0)), Material(curvature=1.0))


@pytest.fixture(scope="module")
def small_pair():
    return [ndimage.zoom(image.astype(float), 0.25, order=1) for image in samples.grey_matter()]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "alpha"), [("paper", 0.0), ("paper", 1e-2), ("amg", 1e-2)])
def test_registration_reaches_the_default_paths_energy(small_pair, name, alpha):
    chosen, default = (register(*small_pair, alpha=alpha, linear_solver=each) for each in (name, "fast"))
    assert chosen.converged
    assert chosen.history[-1].linear_iterations > 0
    assert chosen.energy != default.energy
    assert chosen.energy == pytest.approx(default.energy, rel=0.01)


def test_the_first_releases_solver_factory_does_the_same(small_pair):
    options = Options(max_iterations=2)
    *_, last = Run(*small_pair, (1.0, 1.0), options, make_solver=above_coarsest(BlockTriangularSolver))
    assert last.energy == register(*small_pair, options=options, linear_solver="paper").history[-1].energy


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((8, 8, 8), {"linear_solver": "paper"}, "2D"),
        ((8, 8, 8), {"linear_solver": "amg", "alpha": 1}, "2D"),
        ((8, 8), {"linear_solver": "amg"}, "exact"),
        ((8, 8), {"linear_solver": "paper", "preset": "motion"}, "curvature"),
    ],
)
def test_a_solver_that_cannot_serve_says_so_at_the_call(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        iterate(*np.random.default_rng(0).random((2, *shape)), **options)


def test_the_block_triangular_preconditioner_couples_the_blocks():
    """For a uniform template between sliding walls, eq. (22) is exact; only the multigrid's error is left."""
    grid, material = Grid((32, 32), (1.0, 1.0), SLIDING), Material()
    constraint = MassConstraint(grid, *np.ones((2, *grid.shape)))
    value = constraint.evaluate(grid.zeros(2))
    system = replace(
        linearised(grid, material, 1e-8, uniform=True),
        jacobian=constraint.jacobian(value),
        weights=constraint.weights,
        penalty_jacobian=FoldPenalty(grid.from_cells(0.3), grid.zeros()).at(value.cells).jacobian,
    )
    assert BlockTriangularSolver(grid, material).solve(system, 1e-8).iterations <= 18
