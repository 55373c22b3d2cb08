from dataclasses import replace

import numpy as np
import pytest

from exact.kkt_systems import linearised
from exact.model.oracles import assert_close, on_each_grid
from napari_massreg.core.grid import Grid
from napari_massreg.exact.linear import solver_factory
from napari_massreg.exact.linear.coarse_schur import CoarseSchurCorrection
from napari_massreg.exact.linear.direct import DirectSolver
from napari_massreg.exact.linear.krylov import conjugate_gradients
from napari_massreg.exact.linear.matrix_free import MatrixFreeSolver
from napari_massreg.exact.linear.multigrid import MultigridPreconditioner
from napari_massreg.exact.linear.system import KKTSystem
from napari_massreg.exact.model.constraint import MassConstraint
from napari_massreg.exact.model.folds import FoldPenalty
from napari_massreg.exact.model.material import Material, StiffnessMatrix
from napari_massreg.exact.problem import Problem
from napari_massreg.exact.settings import DEFAULTS
from napari_massreg.exact.sqp import Sqp, StartingPoint, StoppingCriteria
from pairs import moving_blobs, texture

materials = pytest.mark.parametrize(
    "material", [Material(), Material(3.0, 2.0), Material(60.0, shear=2.0)], ids=str
)


@on_each_grid
@materials
@pytest.mark.parametrize("feasibility", [False, True])
def test_step_agrees_with_the_direct_solve(grid, material, feasibility):
    system = replace(linearised(grid, material, feasibility=feasibility), feasibility=feasibility)
    exact, found = (solver(grid, material).solve(system, 1e-5) for solver in (DirectSolver, MatrixFreeSolver))
    assert_close(found.u, exact.u, 2e-3)
    assert_close(found.multiplier, exact.multiplier, 2e-3)


def bare_cycle(grid, material, additive_levels=0):
    cycle = MultigridPreconditioner(grid, material)
    cycle.update_smoother(lambda row_sums, solenoidal: None)
    cycle.update_coarse_grids(cycle.aggregations[0].zeros())
    apply = StiffnessMatrix(grid, material, np.float32).apply

    def flat(operator):
        return lambda x, out: operator(x.reshape(grid.ndim, -1), out.reshape(grid.ndim, -1))

    return flat(apply), flat(lambda x, out: cycle(apply, x, out, additive_levels))


def random_force(grid, seed):
    return (
        np.random.default_rng(seed).standard_normal(grid.is_unknown.shape, np.float32) * grid.is_unknown
    ).ravel()


@on_each_grid
@materials
@pytest.mark.parametrize("additive_levels", [0, 1])
def test_cycle_is_symmetric_and_positive(grid, material, additive_levels):
    _, cycle = bare_cycle(grid, material, additive_levels)
    x, y, of_x, of_y = (random_force(grid, seed) for seed in range(4))
    cycle(x, of_x)
    cycle(y, of_y)
    assert x @ of_x > 0
    assert abs(y @ of_x - x @ of_y) < 1e-4 * (x @ of_x)


@pytest.mark.parametrize("shape", [(32, 32), (256, 256), (201, 131), (40, 41, 42)])
@pytest.mark.parametrize("material", [Material(), Material(curvature=30.0)], ids=str)
def test_cycle_needs_few_iterations_on_any_grid(shape, material):
    grid = Grid(shape, (1.0,) * len(shape))
    assert conjugate_gradients(*bare_cycle(grid, material), random_force(grid, 0), 1e-3, np.inf, 99)[1] <= 14


@pytest.mark.parametrize("shape", [(101, 75), (17, 18, 19)])
@pytest.mark.parametrize("lam", [10, 1e2, 1e4])
def test_distributive_relaxation_keeps_the_cycle_as_good_for_any_lambda(shape, lam):
    grid = Grid(shape, (1.0,) * len(shape))
    assert (
        conjugate_gradients(*bare_cycle(grid, Material(lam)), random_force(grid, 0), 1e-3, np.inf, 99)[1]
        <= 25
    )


@pytest.mark.parametrize("shape", [(64, 70), (16, 17, 18)])
@pytest.mark.parametrize("lam", [0, 1, 1e2, 1e4, 1e6])
def test_a_steps_iterations_are_bounded_for_any_lambda_without_a_limit_on_them(shape, lam):
    grid, material, settings = (
        Grid(shape, (1.0,) * len(shape)),
        Material(lam),
        replace(DEFAULTS, descent_iterations=999),
    )
    problem = Problem(grid, *moving_blobs(shape), material, True, settings)
    start = StartingPoint(grid.zeros(grid.ndim), grid.zeros(), settings.first_epsilon)
    solver = solver_factory("fast", True, settings)(grid, material)
    counts = [
        each.linear_iterations for each in Sqp(problem, solver, StoppingCriteria(1e-3, 0.003, 0.0, 3), start)
    ]
    assert 0 < max(counts) <= 60


def test_coarse_schur_predicts_the_pressure_that_moves_mass_across_a_texture():
    grid, material = Grid((384, 384), (1.0, 1.0)), Material()
    image = 0.1 + texture(grid.shape)
    constraint = MassConstraint(grid, image, image)
    value = constraint.evaluate(grid.zeros(2))
    thin = FoldPenalty(grid.from_cells(0.3), grid.zeros()).at(value.cells).jacobian
    tilt = grid.from_cells(np.linspace(-1, 1, 384))
    system = KKTSystem(
        grid,
        material,
        constraint.jacobian(value),
        constraint.weights,
        thin,
        np.full(grid.size, 1e-8),
        grid.zeros(2),
        tilt,
        feasibility=True,
    )
    coarse_schur, predicted = CoarseSchurCorrection(grid, image, material), grid.zeros(dtype=np.float32)
    coarse_schur.add(tilt.astype(np.float32), 1, predicted)
    needed = (
        MatrixFreeSolver(grid, material).solve(replace(system, coarse_schur=coarse_schur), 0.01).multiplier
        @ tilt
    )
    without_texture = 2 * tilt @ tilt / image.mean() ** 2
    assert needed > 20 * without_texture
    assert 0.5 < predicted @ tilt / needed < 2
