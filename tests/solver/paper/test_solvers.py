from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from model.oracles import assert_close, label, on_each_grid
from napari_massreg import Options, register, samples
from napari_massreg.model.elasticity import Material
from napari_massreg.model.grid import Grid
from napari_massreg.run import Run
from napari_massreg.solver import assembly
from napari_massreg.solver.direct import DirectSolver
from napari_massreg.solver.paper import AlgebraicMultigridSolver, BlockTriangularSolver, above_coarsest
from napari_massreg.solver.paper.matrices import ProjectedJacobian
from napari_massreg.solver.paper.schur import Commutator, SchurInverse
from solver.kkt_systems import as_vector, dense_elasticity, dense_kkt, linearised

on_grids_of_several_levels = pytest.mark.parametrize(
    "grid",
    [Grid((19, 24), (1.0, 1.0)), Grid((15, 21), (2.0, 1.0), sliding=True), Grid((7, 8, 7), (1.0, 1.0, 1.4))],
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
    share = np.linalg.norm(matrix @ as_vector(grid, step) - rhs) / np.linalg.norm(system.mismatch)
    assert 1e-3 < share < 0.15  # the rule measures the augmented system, whose residual differs a little


@pytest.mark.parametrize("epsilon", [1e-8, 1e-3, 1.0])
@pytest.mark.parametrize("shape", [(9, 6), (4, 3, 5)])
def test_commutator_is_exact_for_the_divergence_between_sliding_walls(shape, epsilon):
    grid, material = Grid(shape, (2.0, 1.0, 0.7)[: len(shape)], sliding=True), Material(3.0)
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
    system = replace(linearised(grid, Material(), feasibility=True), mismatch=grid.zeros())
    step = make_solver(grid, Material()).solve(system, 0.1)
    assert step.iterations == np.count_nonzero(as_vector(grid, step)) == 0


def test_curvature_is_refused():
    with pytest.raises(ValueError, match="curvature"):
        BlockTriangularSolver(Grid((8, 8), (1.0, 1.0)), Material(curvature=1.0))


@pytest.mark.parametrize(
    ("make_solver", "alpha"),
    [(BlockTriangularSolver, 0.0), (BlockTriangularSolver, 1e-2), (AlgebraicMultigridSolver, 1e-2)],
)
def test_registration_reaches_the_default_paths_energy(make_solver, alpha):
    reference, template = (
        ndimage.zoom(image.astype(float), 0.25, order=1) for image in samples.grey_matter()
    )
    *_, last = Run(
        reference, template, (1.0, 1.0), Options(alpha=alpha), make_solver=above_coarsest(make_solver)
    )
    assert last.result.converged
    assert last.linear_iterations > 0
    assert last.energy == pytest.approx(register(reference, template, alpha=alpha).energy, rel=0.01)
