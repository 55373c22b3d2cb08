"""The objective's derivatives, and its preconditioner."""

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from napari_massreg.core.grid import Grid
from napari_massreg.core.lattice import Lattice
from napari_massreg.core.window import Window
from napari_massreg.track.border import Border
from napari_massreg.track.data_terms.landmarks import LandmarkTerm
from napari_massreg.track.data_terms.term import Evaluation, first_pass
from napari_massreg.track.estimate import Estimate
from napari_massreg.track.lbfgs import Lbfgs
from napari_massreg.track.level import Pyramid
from napari_massreg.track.models import FreeMass, KeptMass, Structure
from napari_massreg.track.objective import Objective
from napari_massreg.track.preconditioner import InverseHessian
from napari_massreg.track.problem import Problem
from napari_massreg.track.regulariser import Prior, Regulariser, divergence, inner
from napari_massreg.track.warp import Warper
from pairs import moving_blobs

models = pytest.mark.parametrize(
    "model", [FreeMass(), KeptMass((0.0, 0.02)), Structure(is_near=True)], ids=["free", "kept", "structure"]
)
boxes = pytest.mark.parametrize(
    ("shape", "border"), [((30, 36), "open"), ((30, 36), "sliding"), ((12, 14, 13), "open")]
)


def fitted_objective(shape, border, model, windows=None):
    """An objective with two channels, a mask and landmarks, refitted to a map that nearly folds."""
    rng, ndim = np.random.default_rng(0), len(shape)
    grid, mask = Grid(shape, (1.2, 0.8, 1.0)[:ndim]), np.indices(shape).sum(axis=0) > 6
    images = tuple([each, np.sqrt(each)] for each in moving_blobs(shape))
    level = Pyramid([grid], images, (mask, mask[::-1]), (0.6, 0.6), border == "open").level(0)
    lattice, motion, problem = level.lattice(5), np.eye(ndim + 1), Problem(Border(border), lam=2.0)
    motion[:2, :2] = linalg.expm([[0, 0.1], [-0.1, 0]]) if border == "open" else np.eye(2)
    estimate = Estimate(
        lattice, problem.border.completed(3 * rng.normal(size=(ndim, *lattice.shape))), motion
    )
    landmarks = LandmarkTerm(grid, estimate, *rng.uniform(-4, 4, (2, 3, ndim)), is_finest=True)
    warper = Warper(level, estimate, windows)
    objective = Objective(warper, model.terms(level, problem.settings), landmarks, problem, True)
    objective.refit(spline := warper(estimate.coefficients))
    return objective, spline


@models
@boxes
def test_taylor_remainder_of_the_whole_objective(shape, border, model):
    objective, spline = fitted_objective(shape, border, model, Window.tiles(shape, 20))
    assert spline.jacobian.min() < 0.3  # so the penalty on folds acts
    objective.terms = [(term, 1.0 + k) for k, (term, _) in enumerate(objective.terms)]  # so each one counts
    direction = objective.problem.border.completed(
        np.random.default_rng(1).normal(size=spline.coefficients.shape)
    )
    here = objective(spline)
    slope = np.vdot(here.gradient, direction)
    long, short = (
        objective(objective.warper(spline.coefficients + t * direction)).value - here.value - t * slope
        for t in (2e-4, 1e-4)
    )
    assert long / short == pytest.approx(4, rel=0.03)


@models
@boxes
def test_each_data_term_is_the_sum_of_its_windows(shape, border, model):
    def parts(windows):
        objective, spline = fitted_objective(shape, border, model, windows)
        for term, _ in objective.terms:
            found, statistics = Evaluation(), first_pass(term, spline.warps)
            for warp in spline.warps:
                found = found.plus(term.evaluate(warp, statistics))
            statistics = None if isinstance(term, LandmarkTerm) else term.linearised(spline.warps)
            yield from vars(found).values()
            yield sum(term.gauss_newton(warp, statistics) for warp in spline.warps)

    for whole, tiled in zip(parts(None), parts(Window.tiles(shape, 11)), strict=True):
        assert np.allclose(tiled, whole, rtol=0, atol=1e-7 * np.abs(whole).max())


@pytest.mark.parametrize("intervals", [(5, 7), (3, 5, 4)])
def test_the_energy_is_the_plain_sum_of_its_differences(intervals):
    lattice, rng = Lattice(tuple(3.0 + 4 * n for n in intervals), intervals), np.random.default_rng(0)
    u, beta = rng.normal(size=(len(intervals), *lattice.shape)), np.array([0.0, 2.0, 5.0])
    regulariser = Regulariser(lattice, True, rng.uniform(0.5, 2, lattice.shape))
    plain = sum(beta[each.order - 1] * (w * each(u) ** 2).sum() for each, w in regulariser.terms) / 2
    assert regulariser.value_and_gradient(u, Prior(beta))[0] == pytest.approx(plain)


def test_the_energies_are_those_of_a_known_field():
    lattice = Lattice((40.0, 40.0), (80, 80))
    y, x = lattice.knots()
    u, area = np.array([0.1 * y, 0.01 * x**2]), 40**2
    regulariser = Regulariser(lattice, False, np.ones(lattice.shape))
    shear, bulk = area * (0.01 + 0.02**2 * 40**2 / 12), area * (0.01 + 0.02**2 * 40**2 / 12)
    assert regulariser.strain_energy(u, 3) == pytest.approx((shear + 4 * bulk) / 2, rel=0.08)
    assert regulariser.value_and_gradient(u, Prior(np.array([0, 1, 0])))[0] == pytest.approx(
        area * 2e-4, rel=0.08
    )
    stretch, is_open = np.array([0.1 * y, 0.2 * y]), Regulariser(lattice, True, np.ones(lattice.shape))
    assert is_open.value_and_gradient(stretch, Prior(np.ones(3)))[0] == pytest.approx(0, abs=1e-9)
    assert is_open.value_and_gradient(stretch, Prior(np.ones(3), bulk=1))[0] == pytest.approx(
        area * 0.005, rel=0.08
    )


def lumped_system(intervals):
    """A disc of texture in a blank image, and the matrix that `InverseHessian` is to invert."""
    lattice, ndim = Lattice(tuple(5.0 * n for n in intervals), intervals), len(intervals)
    rng, box = np.random.default_rng(0), inner(len(intervals))
    inside = np.linalg.norm(lattice.knots(), axis=0) < min(lattice.extent) / 3
    features = rng.normal(size=(ndim + 1, 4, *lattice.shape)) * inside
    blocks = np.einsum("as...,bs...->ab...", features, features)
    regulariser, prior = (
        Regulariser(lattice, False, rng.uniform(0.5, 1, lattice.shape)),
        Prior(np.array([0.1, 50, 500]), 0.3),
    )

    def apply(u):
        at_knots = np.concatenate([u, np.pad(divergence(lattice, u), 1)[None]])
        *forces, pressure = np.einsum("ab...,b...->a...", blocks, at_knots)
        product = regulariser.value_and_gradient(u, prior)[1] + forces
        for k, step in [(k, step) for k in range(ndim) for step in (-1, 1)]:
            product[k][inner(ndim, k, step)] += step / (2 * lattice.spacing[k]) * pressure[box]
        return product

    return (regulariser, prior, blocks, Border("open")), apply, rng.normal(size=(ndim, *lattice.shape))


@pytest.mark.parametrize("intervals", [(9, 14), (5, 4, 6)])
def test_the_factorisation_inverts_the_lumped_matrix(intervals):
    parts, apply, u = lumped_system(intervals)
    assert np.allclose(InverseHessian(*parts, np.inf)(apply(u)), u, atol=1e-4)


@pytest.mark.parametrize("intervals", [(16, 16), (64, 64), (12, 12, 12)])
def test_the_cycle_needs_few_iterations_at_any_size(intervals):
    parts, apply, u = lumped_system(intervals)
    matrix, cycle = (
        LinearOperator((u.size,) * 2, lambda x, each=each: each(x.reshape(u.shape)).ravel(), dtype=float)
        for each in (apply, InverseHessian(*parts, 1e5))
    )
    assert cg(matrix, apply(u).ravel(), M=cycle, rtol=1e-4, maxiter=20)[1] == 0


def test_lbfgs_with_exact_steps_ends_on_a_quadratic():
    rng = np.random.default_rng(0)
    root, x = rng.normal(size=(6, 6)), rng.normal(size=6)
    matrix = root @ root.T + np.eye(6)
    lbfgs = Lbfgs(lambda gradient: gradient / matrix.diagonal(), matrix @ x)
    for _ in range(8):
        direction = lbfgs.direction()
        step = -(direction @ matrix @ x) / (direction @ matrix @ direction) * direction
        x = x + step
        lbfgs.update(step, matrix @ x)
    assert abs(x).max() < 1e-6
