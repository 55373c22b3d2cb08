import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.interpolate import CubicSpline

from epi.distorted import error, scan
from napari_massreg.epi import lines
from napari_massreg.epi.multigrid import LineMatrix, LineMultigrid
from napari_massreg.epi.objective import Objective, ReversedPair

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def pair_of(shape, spacing=(1.0, 2.0, 1.5), rates=(1.0, 0.7)):
    noise = np.random.default_rng(0).uniform(1, 3, (*shape[:2], 1))
    return ReversedPair(scan(shape, 2, 1), scan(shape, 2, -1), spacing, noise, rates)


def assembled(entries):
    number, matrix = np.arange(entries[0].size).reshape(entries.shape[1:]), sparse.diags(entries[0].ravel())
    for axis, weights in zip((2, 0, 1), entries[1:].astype(float), strict=True):
        ties = sparse.csr_array((weights.ravel(), (number.ravel(), np.roll(number, -1, axis).ravel())))
        matrix = matrix - ties - ties.T + (axis != 2) * sparse.diags(ties.sum(0) + ties.sum(1))
    return matrix


@quick
@given(st.integers(2, 30), st.integers(0, 1000))
def test_any_shift_keeps_each_lines_total_and_sign(n, seed):
    rng = np.random.default_rng(seed)
    image = rng.random((3, n)) ** 8 * (rng.random((3, n)) < 0.7)
    shift = lines.at_faces(rng.normal(rng.normal(0, n), 3, (3, n)))
    assert abs(np.diff(shift)).max() <= lines.STEEPEST + 1e-12
    moved = lines.unwarp(image, shift)
    assert moved.min() >= 0
    np.testing.assert_allclose(moved.sum(axis=1), image.sum(axis=1), rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(lines.unwarp(-image, shift), -moved, atol=1e-12)
    np.testing.assert_allclose(lines.unwarp(image, 0 * shift + 3), np.roll(image, -3, 1), atol=1e-12)


def test_a_smooth_line_is_integrated_by_the_spline_of_its_sum():
    rng = np.random.default_rng(0)
    line, walls = 1 + 0.3 * rng.random(20), np.sort(rng.uniform(-25, 45, 21))
    periodic = np.cumsum(np.r_[0, line - line.mean()])
    periodic[-1] = 0
    below = CubicSpline(np.arange(21), periodic, bc_type="periodic")(walls) + line.mean() * walls
    np.testing.assert_allclose(lines.integrate(line[None], walls[None])[0], np.diff(below), atol=1e-10)


def test_faces_are_recovered_from_centres_at_fourth_order():
    faces = [np.sin(np.linspace(0, 4, n + 1)) for n in (20, 40)]
    coarse, fine = (abs(lines.at_faces(lines.at_centres(f)) - f)[2:-2].max() for f in faces)
    assert coarse / fine > 14


def test_cumulative_sums_solve_each_line():
    shape = (32, 48)
    start = lines.transport_shift(scan(shape, 1, 1), scan(shape, 1, -0.5), (1.0, 0.5))
    assert error(lines.at_centres(start)) < 0.1


def test_the_gradient_leaves_a_second_order_remainder():
    shift, trend, direction = np.random.default_rng(1).normal(0, 0.4, (3, 5, 6, 17))
    objective = Objective(pair_of((5, 6, 16)), trend)
    assert abs(np.diff(shift)).max() > 1  # the penalty takes part
    point = objective.at(shift)
    slope = np.vdot(point.gradient, direction)
    left = [abs(objective.at(shift + h * direction).energy - point.energy - h * slope) for h in (2e-3, 1e-3)]
    assert left[0] / left[1] == pytest.approx(4, rel=0.05)


def test_the_matrix_is_the_hessian_where_the_images_agree():
    image, zero = scan((5, 6, 16), 2, 0), np.zeros((5, 6, 17))
    objective = Objective(ReversedPair(image, image, (1.0, 2.0, 1.5), np.full((5, 6, 1), 2.0)), zero)
    direction = 1e-5 * np.random.default_rng(2).normal(size=zero.shape)
    product = assembled(objective.at(zero).matrix.entries) @ direction.ravel()
    change = objective.at(direction).gradient.ravel()
    assert np.linalg.norm(product - change) < 1e-3 * np.linalg.norm(change)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((9, 11, 16), (1, 1, 1)), ((33, 30, 32), (1, 1, 1)), ((5, 40, 32), (4, 1, 1)), ((1, 64, 32), (1, 1, 1))],
)
def test_multigrid_takes_few_iterations_on_any_grid(shape, spacing):
    rng, zero = np.random.default_rng(3), np.zeros((*shape[:2], shape[2] + 1))
    matrix = Objective(pair_of(shape, tuple(map(float, spacing))), zero).at(zero).matrix
    plain, rhs = assembled(matrix.entries), rng.normal(size=zero.shape) + 0.3
    solution, iterations = LineMultigrid(matrix).solve(rhs, 1e-3)
    assert iterations <= 12
    assert np.linalg.norm(plain @ solution.ravel() - rhs.ravel()) < 0.03 * np.linalg.norm(rhs)


def test_merging_lines_keeps_their_own_stiffness():
    entries = np.random.default_rng(4).random((4, 5, 4, 3), np.float32)
    coarse, factors = LineMatrix(entries, (1.0, 3.0)).coarsened()
    assert factors == (2, 1)
    np.testing.assert_allclose(coarse.entries[:2].sum(axis=1), entries[:2].sum(axis=1), rtol=1e-6)
