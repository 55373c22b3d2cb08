from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import register
from napari_massreg.core.noise import noise_level
from pairs import blobs, inverted_simplices, smooth_motion
from views import views

SHAPE = (96, 96)
TRUTH = smooth_motion(SHAPE, seed=1)
# Only fine structure reveals motion: smooth images have many exact matches.
CLEAN = [blobs(SHAPE, count=200, moved=each, fineness=4) for each in (TRUTH, None)]


def noisy(counts):
    rng, gain = np.random.default_rng(0), counts / CLEAN[1].max()
    return [rng.poisson(gain * image) for image in CLEAN]


def error(result, truth=TRUTH):
    reference = result.densities[0]
    return np.linalg.norm(result.deformation.displacement - truth, axis=0)[reference > 0.2].mean()


@pytest.mark.parametrize(("pair", "bound"), [(CLEAN, 0.03), (noisy(100), 0.35)], ids=["clean", "noisy"])
def test_true_motion_is_recovered_better_than_by_an_exact_match(pair, bound):
    motion = register(*pair, preset="motion")
    assert motion.converged
    assert error(motion) < min(bound, 0.7 * error(register(*pair)))
    assert inverted_simplices(motion.deformation) == 0
    assert motion.warped.sum() == pytest.approx(pair[1].sum(), rel=1e-12)


def test_volumes():
    shape = (28, 30, 32)
    truth = smooth_motion(shape)
    result = register(
        *(blobs(shape, count=200, moved=each, fineness=2) for each in (truth, None)), preset="motion"
    )
    assert result.converged
    assert error(result, truth) < 0.15 * error(result, 0 * truth)


@pytest.mark.slow
def test_noise_stiffens_the_map_and_the_chosen_options_repeat_it_closely():
    quiet, loud = (register(*noisy(counts), preset="motion") for counts in (1600, 100))
    assert loud.options.curvature > 1.2 * quiet.options.curvature
    assert error(register(*noisy(100), options=loud.options)) < 0.35  # as for the preset itself


def test_it_is_track_with_a_closed_border_and_kept_mass():
    motion = register(*noisy(100), preset="motion")
    track = register(*noisy(100), preset="track", boundary="fixed", sources="none")
    assert motion.keeps_mass
    assert np.array_equal(motion.warped, track.warped)


def test_one_masked_corner_pixel_does_not_move_the_map():
    mask = np.ones(SHAPE, bool)
    mask[0, 0] = False
    whole, masked = (register(*noisy(100), preset="motion", mask=each) for each in (None, mask))
    assert error(masked, whole.deformation.displacement) < 0.01


@pytest.mark.slow
def test_a_linear_solver_of_the_paper_gets_the_options_that_the_spline_chose():
    pair = [each[24:72, 24:72] for each in noisy(400)]
    spline, sqp = (register(*pair, preset="motion", linear_solver=each) for each in ("fast", "amg"))
    assert sqp.converged
    assert sqp.history[-1].linear_iterations > 0
    assert replace(sqp.options, linear_solver="fast") == spline.options


def test_the_choice_does_not_depend_on_units():
    plain, scaled = register(*CLEAN, preset="motion"), register(*CLEAN, (1e-3, 1e-3), preset="motion", mu=10)
    assert np.allclose(scaled.deformation.displacement, plain.deformation.displacement, atol=1e-3)


@pytest.mark.parametrize("name", ["alpha", "smoothing", "floor", "curvature"])
def test_an_option_that_is_set_wins(name):
    assert getattr(register(*CLEAN, preset="motion", **{name: 0.25}).options, name) == 0.25


def test_sparse_spots_that_move_by_many_widths_are_followed():
    centres = np.random.default_rng(0).integers(8, 88, (20, 2))
    moved, (rows, columns) = centres + smooth_motion(SHAPE, 0.1, seed=1)[:, *centres.T].T, np.indices(SHAPE)
    pair = (
        sum(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 1.5) for y, x in each)
        for each in (centres, moved)
    )
    assert abs(register(*pair, preset="motion").deformation.to_template(centres) - moved).mean() < 0.15


def test_an_object_that_turns_on_a_black_ground_is_followed():
    x, angle = np.indices((80, 80)) - 39.5, np.radians(30)
    turned = np.tensordot([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], x, 1)
    template = views((80, 80), counts=1e4).template * (np.hypot(*x) < 24)
    result = register(
        ndimage.map_coordinates(1.0 * template, turned + 39.5, order=1), template, preset="motion"
    )
    assert result.converged
    assert error(result, turned - x) < 0.3


@pytest.mark.parametrize("shape", [(96, 96), (30, 30, 30)])
def test_noise_is_told_from_structure(shape):
    image = blobs(shape)
    assert noise_level(image + np.random.default_rng(0).normal(0, 0.05, shape)) == pytest.approx(
        0.05, rel=0.1
    )
    assert noise_level(image) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(("prealign", "bound"), [("rigid", 3.5), ("affine", 3.5), (None, 4.7)])
def test_the_hands_landmarks_meet(shared_data, prealign, bound):
    hands = np.load(shared_data / "pairs" / "fair_hands_2d.npz")
    result = register(
        hands["reference"], hands["template"], hands["spacing"], preset="motion", prealign=prealign
    )
    assert result.converged
    landed = result.deformation.to_template(hands["reference_points"])
    assert np.linalg.norm(landed - hands["template_points"], axis=1).mean() < bound
