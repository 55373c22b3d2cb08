import numpy as np
import pytest
from hypothesis import given
from scipy import ndimage

from exact.model import oracles
from exact.model.oracles import assert_close, grids, on_each_grid, quickly, random_displacement, seeds
from napari_massreg.core.grid import Grid
from napari_massreg.core.spline_image import SplineImage, without_undershoot

MARGIN = 20


def scipy_spline(image, points):
    return ndimage.map_coordinates(np.pad(image, MARGIN, mode="symmetric"), points + MARGIN, order=3)


def displaced_centres(grid, u):
    return np.indices(grid.shape) + oracles.displacement_at(grid, u, np.indices(grid.shape))


@quickly
@given(grids(), seeds)
def test_spline_passes_through_the_pixels(grid, seed):
    image = np.random.default_rng(seed).random(grid.shape)
    value, _ = SplineImage(grid, image).at_displaced_centres(grid.zeros(grid.ndim))
    assert_close(grid.cells(value), image, 1e-10)


@on_each_grid
@pytest.mark.parametrize("reach", [0.4, 30.0], ids=["inside", "beyond-the-walls"])
def test_value_and_gradient_match_scipy(grid, reach):
    image, u = np.random.default_rng(0).random(grid.shape), random_displacement(grid, reach)
    value, gradient = SplineImage(grid, image).at_displaced_centres(u)
    points = displaced_centres(grid, u)
    points = np.array([np.clip(x, -0.5, n - 0.5) for x, n in zip(points, grid.shape, strict=True)])
    assert_close(grid.cells(value), scipy_spline(image, points), 1e-9)
    for axis, step in enumerate(1e-5 * np.eye(grid.ndim).reshape(grid.ndim, -1, *[1] * grid.ndim)):
        slope = (scipy_spline(image, points + step) - scipy_spline(image, points - step)) / 2e-5
        np.testing.assert_allclose(grid.cells(gradient[axis]), slope, atol=1e-6)


def test_interpolation_converges_at_fourth_order():
    errors = []
    for n in (16, 32, 64):
        grid = Grid((n, n), (1.0, 1.0))

        def image(points, n=n):
            return np.cos(2 * np.pi * (points + 0.5) / n).prod(axis=0)

        u = 0.5 * grid.is_unknown
        value, _ = SplineImage(grid, image(np.indices(grid.shape))).at_displaced_centres(u)
        errors.append(abs(grid.cells(value) - image(displaced_centres(grid, u))).max())
    assert oracles.orders(errors) == pytest.approx(4, abs=0.2)
    assert errors[-1] < 1e-6


@pytest.mark.parametrize("shape", [(15, 18), (9, 8, 7)])
def test_without_undershoot_keeps_the_mass_and_the_spline_positive(shape):
    density = np.where(np.random.default_rng(0).random(shape) < 0.2, 1.0, 0.03)
    points = np.array(np.meshgrid(*[np.arange(0, n - 1, 0.25) for n in shape]))
    repaired = without_undershoot(density)
    assert scipy_spline(density, points).min() < 0
    assert scipy_spline(repaired, points).min() > 0.01
    assert repaired.sum() == pytest.approx(density.sum(), rel=1e-12)


def test_without_undershoot_leaves_a_smooth_density_alone():
    density = 1 + ndimage.gaussian_filter(np.random.default_rng(0).random((14, 9)), 1)
    np.testing.assert_array_equal(without_undershoot(density), density)
