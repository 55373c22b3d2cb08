"""The objective's derivatives, and its preconditioner."""

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from napari_massreg.core.grid import Grid
from napari_massreg.core.lattice import Lattice
from napari_massreg.track.border import Border
from napari_massreg.track.estimate import Guess
from napari_massreg.track.lbfgs import Lbfgs
from napari_massreg.track.level import Pyramid
from napari_massreg.track.objective import SplineModel, SplineProblem
from napari_massreg.track.preconditioner import InverseHessian
from napari_massreg.track.regulariser import Prior, Smoothness, divergence, inner
from pairs import moving_blobs


@pytest.mark.parametrize("keeps_mass", [False, True])
@pytest.mark.parametrize(
    ("shape", "border"), [((30, 36), "open"), ((30, 36), "sliding"), ((12, 14, 13), "open")]
)
def test_taylor_remainder_of_the_whole_objective(shape, border, keeps_mass):
    rng, ndim = np.random.default_rng(0), len(shape)
    grid = Grid(shape, (1.2, 0.8, 1.0)[:ndim])
    level = Pyramid([grid], moving_blobs(shape), (None, None), (0.6, 0.6), border == "open").level(0)
    lattice, motion = level.lattice(5), np.eye(ndim + 1)
    motion[:2, :2] = linalg.expm([[0, 0.1], [-0.1, 0]]) if border == "open" else np.eye(2)
    model = SplineModel(Border(border), lam=2.0, landmarks=tuple(rng.uniform(-4, 4, (2, 3, ndim))))
    problem = SplineProblem(level, Guess(lattice, lattice.zeros(), motion, keeps_mass), model, True)
    start, direction = (model.border.completed(each) for each in rng.normal(size=(2, ndim, *lattice.shape)))
    start *= 3
    carried = problem.carrier(start)
    assert carried.volume.min() < 0.3  # so the penalty on folds acts
    problem.refit(carried)
    here = problem.at(carried)
    slope = np.vdot(here.gradient, direction)
    long, short = (
        problem.at(problem.carrier(start + t * direction)).value - here.value - t * slope
        for t in (2e-4, 1e-4)
    )
    assert long / short == pytest.approx(4, rel=0.03)


def test_the_energies_are_those_of_a_known_field():
    lattice = Lattice((40.0, 40.0), (80, 80))
    y, x = lattice.knots()
    u, area = np.array([0.1 * y, 0.01 * x**2]), 40**2
    smoothness = Smoothness(lattice, False, np.ones(lattice.shape))
    shear, bulk = area * (0.01 + 0.02**2 * 40**2 / 12), area * (0.01 + 0.02**2 * 40**2 / 12)
    assert smoothness.strain_energy(u, 3) == pytest.approx((shear + 4 * bulk) / 2, rel=0.08)
    assert smoothness.value_and_gradient(u, Prior(np.array([0, 1, 0])))[0] == pytest.approx(
        area * 2e-4, rel=0.08
    )
    stretch, is_open = np.array([0.1 * y, 0.2 * y]), Smoothness(lattice, True, np.ones(lattice.shape))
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
    moments = np.einsum("as...,bs...->ab...", features, features)
    smoothness, prior = (
        Smoothness(lattice, False, rng.uniform(0.5, 1, lattice.shape)),
        Prior(np.array([0.1, 50, 500]), 0.3),
    )

    def apply(u):
        at_knots = np.concatenate([u, np.pad(divergence(lattice, u), 1)[None]])
        *forces, pressure = np.einsum("ab...,b...->a...", moments, at_knots)
        product = smoothness.value_and_gradient(u, prior)[1] + forces
        for k, step in [(k, step) for k in range(ndim) for step in (-1, 1)]:
            product[k][inner(ndim, k, step)] += step / (2 * lattice.spacing[k]) * pressure[box]
        return product

    return (smoothness, prior, moments, Border("open")), apply, rng.normal(size=(ndim, *lattice.shape))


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
