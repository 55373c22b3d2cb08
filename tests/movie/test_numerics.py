"""The movie's kernels against plain NumPy, and its statistics against what they claim."""

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg.deformation import from_spline
from napari_massreg.samples.simulation import tissue
from napari_massreg.track.movie import pixels
from napari_massreg.track.movie.basis import MotionBasis, SampledBasis
from napari_massreg.track.movie.correction import relative_to
from napari_massreg.track.movie.learning import unfolded
from napari_massreg.track.movie.prior import MotionFilter, SpatialPrior
from napari_massreg.track.movie.template import Template

SHAPES = [(21, 26), pytest.param((7, 18, 20), marks=pytest.mark.slow)]


def keys(x):
    x = abs(x)
    return np.where(x < 1, 1.5 * x**3 - 2.5 * x**2 + 1, -0.5 * x**3 + 2.5 * x**2 - 4 * x + 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_warps_are_those_of_numpy(shape):
    rng = np.random.default_rng(0)
    frame, u = np.float32(rng.random((2, *shape))), np.float32(rng.normal(0, 2, (len(shape), *shape)))
    at, last = np.indices(shape) + u, np.reshape(shape, (-1, *[1] * len(shape))) - 1
    inside, beyond = ((at >= 0) & (at <= last)).all(axis=0), ((at < -0.51) | (at > last + 0.51)).any(axis=0)
    cubic = 0
    for step in np.ndindex((4,) * len(shape)):
        taps = np.floor(at).astype(int) + np.reshape(step, last.shape) - 1
        cubic += keys(at - taps).prod(axis=0) * frame[1][*taps.clip(0, last)]
    for warp, plain in (
        (pixels.warped, ndimage.map_coordinates(frame[1], at, order=1)),
        (pixels.warped_sharply, cubic),
    ):
        found = warp(frame, u)[1]
        np.testing.assert_allclose(found[inside], plain[inside], atol=1e-5)
        assert np.isnan(found[beyond]).all()


def test_binning_and_sums_pass_over_unseen_pixels():
    image, template, probe, weight = np.float32(np.random.default_rng(0).random((4, 45, 50)))
    image[0, 0] = image[2, :2] = np.nan
    expected = np.nanmean(image[:44].reshape(22, 2, 25, 2), axis=(1, 3))
    expected[1, 0] = np.nan  # half of it is unseen
    np.testing.assert_allclose(pixels.binned(image[None], (2, 2))[0], expected, rtol=1e-6)
    w, x = weight * ~np.isnan(image), np.nan_to_num(image)
    sums = [np.sum(w * each) for each in (1, x, template, probe, probe * x, probe * template)]
    np.testing.assert_allclose(
        pixels.moments(*(a.ravel() for a in (image, template, probe, weight))), sums, rtol=1e-5
    )


@pytest.mark.parametrize("shape", [(40, 52), (12, 24, 28)])
def test_projection_is_the_adjoint_and_gram_their_product(shape):
    rng, functions = np.random.default_rng(0), MotionBasis(shape, (1,) * len(shape))
    basis = SampledBasis(functions, (1,) * (len(shape) - 1) + (2,))
    motion, field = rng.normal(size=functions.zeros(1)[0].shape), np.float32(rng.normal(size=basis.shape))
    last = len(shape) - 1
    for along in (None, 0):
        values = basis.displacement(motion, along)[last]
        assert basis.project(field, last, along) @ motion[last, basis.used] == pytest.approx(
            np.sum(values * field), rel=1e-3
        )
        product = basis.gram(field, (0, None), (last, along)) @ motion[last, basis.used]
        np.testing.assert_allclose(product, basis.project(field * values, 0), atol=1e-4 * abs(product).max())


def test_a_motion_is_its_spline_and_can_be_anchored():
    functions = MotionBasis((40, 52), (1, 1))
    motions = np.random.default_rng(0).normal(size=functions.zeros(2).shape) * np.exp(-functions.frequency)
    splines = np.array([functions.coefficients(motion) for motion in motions])
    first, second = (from_spline(spline, (40, 52)) for spline in splines)
    basis = SampledBasis(functions, (1, 1))
    np.testing.assert_allclose(basis.displacement(motions[0]), first.displacement, atol=5e-3)
    np.testing.assert_allclose(basis.jacobian(motions[0]), first.jacobian, atol=5e-3)
    still, relative = (from_spline(each, (40, 52)) for each in relative_to(splines[0], splines, (40, 52)))
    points = [[10, 12], [25, 40]]
    assert not still.displacement.any()
    np.testing.assert_allclose(
        relative.to_template(first.to_template(points)), second.to_template(points), atol=0.02
    )


def test_a_motion_that_would_fold_is_smoothed():
    functions = MotionBasis((40, 52), (1, 1))
    motions = np.random.default_rng(0).normal(size=functions.zeros(2).shape) * [[[1]], [[0.01]]]
    smoothed = unfolded(basis := SampledBasis(functions, (1, 1)), np.eye(2 * len(basis.used)), motions)
    assert [
        from_spline(functions.coefficients(m), (40, 52)).folded.any() for m in (motions[0], smoothed[0])
    ] == [True, False]
    np.testing.assert_array_equal(smoothed[1], motions[1])


@pytest.mark.parametrize("is_density", [False, True])
def test_h_is_the_slope_of_the_gradient_and_its_covariance(is_density):
    rng, scene = np.random.default_rng(0), 40 * tissue(64)
    functions = MotionBasis((64, 64), (1, 1))
    basis, frames = SampledBasis(functions, (1, 1)), list(np.float32(rng.poisson(scene, (40, 1, 64, 64))))
    template = Template(basis, frames, np.arange(40), [], is_density)
    gradients = np.array([template.observe(frame, t).gradient.ravel() for t, frame in enumerate(frames)])
    assert np.mean(gradients.var(axis=0) / template.hessian.diagonal()) == pytest.approx(1, abs=0.2)
    motion = functions.zeros(1)[0]
    motion[:, :12] = rng.normal(0, 0.03, (2, 12))
    moved = ndimage.map_coordinates(scene, np.indices((64, 64)) + basis.displacement(motion), mode="mirror")
    moved *= basis.jacobian(motion) if is_density else 1
    after, before = (template.observe(np.float32(each[None]), 0).gradient.ravel() for each in (moved, scene))
    expected = template.hessian @ motion[:, basis.used].ravel()
    assert np.linalg.norm(after - before - expected) < 0.25 * np.linalg.norm(expected)


def test_the_evidence_finds_the_smoothness_in_space_and_in_time():
    rng, basis = np.random.default_rng(0), SampledBasis(MotionBasis((32, 32), (1, 1)), (1, 1))
    deviations = np.tile(0.3 * np.exp(-((basis.frequency / 2.5) ** 2) / 2), 2)
    hessian, white = 30 * np.eye(len(deviations)), rng.normal(size=(100, len(deviations)))
    slow = ndimage.gaussian_filter1d(white, 4, 0)
    found = []
    for course in (white, slow / slow.std()):
        true = course * deviations
        z = true @ hessian + np.sqrt(30) * rng.normal(size=true.shape)
        prior = SpatialPrior.learned(basis, hessian, z, None, 3)
        filter = MotionFilter(basis, hessian, prior, z, [slice(100)])
        found.append(np.sqrt(np.sum((filter(z, np.ones(100)) - true) ** 2) / 100))
        assert filter.error(np.eye(len(basis.used))) == pytest.approx(found[-1], rel=0.3)
    best = np.sqrt(np.sum(1 / (30 + deviations**-2)))
    assert found[0] < 1.08 * best
    assert found[1] < 0.65 * best
