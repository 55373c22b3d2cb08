"""The spline's operators against SciPy and plain NumPy."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse

from napari_massreg.core.lattice import Lattice, prolongation
from napari_massreg.core.separable import Factor, Separable
from napari_massreg.core.spline_image import spline_coefficients
from napari_massreg.track.border import Border
from napari_massreg.track.jacobian import Jacobian
from napari_massreg.track.sampling import MARGIN, sample

LATTICES = [Lattice((30.0, 22.0), (5, 4)), Lattice((12.0, 20.0, 9.0), (3, 4, 2))]


def centres(lattice, shape):
    along = (-1, *[1] * len(shape))
    return ((np.indices(shape) + 0.5) / np.reshape(shape, along) - 0.5) * np.reshape(lattice.extent, along)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 30), st.integers(1, 7)), min_size=2, max_size=3), st.integers(0, 99))
def test_a_separable_map_is_the_kronecker_product_and_has_its_adjoint(sizes, seed):
    rng = np.random.default_rng(seed)
    matrices = [rng.normal(size=size) * (rng.random(size) < 0.6) for size in sizes]
    operator = Separable([Factor(sparse.csr_array(matrix)) for matrix in matrices])
    (target, source), dense = zip(*sizes, strict=True), reduce(np.kron, matrices)
    x, (y, weights) = rng.normal(size=source), rng.normal(size=(2, *target))
    assert np.allclose(operator(x).ravel(), dense @ x.ravel())
    assert np.allclose(operator.adjoint(y, weights).ravel(), dense.T @ (y * weights).ravel())
    assert np.isclose(np.vdot(operator(x), y), np.vdot(x, operator.adjoint(y)))


@pytest.mark.parametrize("shape", [(14, 17), (13, 12, 15)])
def test_sampling_is_scipys_spline_and_its_gradient(shape):
    rng = np.random.default_rng(0)
    image, points = rng.random(shape), rng.uniform(0, np.array(shape) - 1, (50, len(shape))).T.copy()
    slopes = points.copy()
    values = sample(np.pad(spline_coefficients(image), MARGIN, "symmetric").astype(np.float32), slopes)

    def plain(at):
        return ndimage.map_coordinates(image, at, order=3, mode="reflect")

    assert np.allclose(values, plain(points), atol=1e-5)
    for slope, step in zip(slopes, 1e-5 * np.eye(len(shape))[..., None], strict=True):
        assert np.allclose(slope, (plain(points + step) - plain(points - step)) / 2e-5, atol=1e-4)


@pytest.mark.parametrize("lattice", LATTICES)
def test_every_transfer_keeps_an_affine_field(lattice):
    shape, finer = (17,) * lattice.ndim, Lattice(lattice.extent, tuple(2 * n + 1 for n in lattice.intervals))
    points = centres(lattice, shape)
    for axis, knots in enumerate(lattice.knots()):
        assert np.allclose(lattice.sampled(shape)(knots), points[axis])
        assert np.allclose(lattice.sampled(shape, along=axis)(knots), 1)
        assert np.allclose(lattice.at(points.reshape(len(shape), -1).T) @ knots.ravel(), points[axis].ravel())
        assert np.allclose(prolongation(lattice, finer)[0](knots), finer.knots()[axis])
    assert np.allclose(finer.refitted(lattice.knots(), lattice), finer.knots())


def test_the_volume_converges_at_third_order():
    errors = []
    for intervals in (8, 16):
        lattice, shape = Lattice((10.0, 10.0), (intervals,) * 2), (64, 64)
        y, x = centres(lattice, shape)
        coefficients = np.array(
            [lattice.fitted(each) for each in (np.sin(x / 2), 0.3 * np.sin(y / 2 + x / 2))]
        )
        wave, volume = 0.15 * np.cos(y / 2 + x / 2), Jacobian(lattice, shape)
        exact = 1 + wave - np.cos(x / 2) / 2 * wave
        errors.append(abs(volume.to_pixels(volume(coefficients)[0]) - exact)[4:-4, 4:-4].max())
    assert errors[1] < errors[0] / 7


@pytest.mark.parametrize("name", ["fixed", "sliding"])
@pytest.mark.parametrize("lattice", LATTICES)
def test_a_closed_border_holds_the_walls_and_has_an_adjoint(lattice, name):
    border, ndim = Border(name), lattice.ndim
    x, y = np.random.default_rng(0).normal(size=(2, ndim, *lattice.shape))
    held = border.completed(x.copy())
    assert np.isclose(np.vdot(held, y), np.vdot(x, border.reduced(y.copy())))
    for k, axis in np.ndindex(ndim, ndim):
        on_walls = lattice.sampled((5,) * ndim, [axis])(held[k]).take([0, -1], axis)
        assert np.allclose(on_walls, 0) == (name == "fixed" or k == axis)
