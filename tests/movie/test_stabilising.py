"""What the preset "movie" finds, and what it doubts."""

import numpy as np
import pytest
from scipy import ndimage

from movie.scenes import cases, errors, kinds, small
from napari_massreg import InputError, Options, register, register_series
from napari_massreg.samples.simulation import simulate, tissue
from napari_massreg.workflows.movie import movie_summary


def stabilised(frames, *arguments, **settings):
    return register_series(frames, *arguments, preset="movie", **settings)


@pytest.fixture(scope="module")
def clean():
    return stabilised(small().frames)


def test_the_motion_is_found_and_the_result_agrees_with_itself(clean):
    assert (clean.converged, kinds(clean)) == (True, set())
    assert errors(clean, small().displacement).mean() < 0.16
    assert clean.score[1] > clean.score[0] + 0.05
    assert all(frame.mismatch_after < frame.mismatch_before for frame in clean.frames)
    np.testing.assert_allclose(clean.shifts.mean(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(
        clean.shifts[3], clean.deformations[3].displacement.mean(axis=(1, 2)), atol=5e-3
    )
    np.testing.assert_array_equal(clean.valid, clean.covered.all(axis=0))
    assert 0.5 < clean.valid.mean() < 1
    np.testing.assert_allclose(clean.sum, clean.warped.sum(axis=0), rtol=1e-5)
    np.testing.assert_allclose(clean.mean, clean.warped.mean(axis=0, where=clean.covered), rtol=1e-5)
    np.testing.assert_allclose(clean.reference, clean.mean, rtol=1e-4)
    assert movie_summary(clean).correction.kind == "intensity"


def test_the_preset_is_a_row_of_options(clean):
    options = Options(preset="track", solve="together", kind="auto")
    np.testing.assert_array_equal(register_series(small().frames, options=options).warped, clean.warped)


@pytest.mark.parametrize("as_image", [False, True])
def test_the_reference_may_lie_at_a_frame_or_an_image(clean, as_image):
    result = stabilised(small().frames, small().frames[4] if as_image else 4)
    assert abs(result.deformations[4].displacement).mean() < (0.15 if as_image else 1e-6)
    np.testing.assert_allclose(result.shifts, clean.shifts - clean.shifts[4], atol=0.25)


def test_frames_without_noise_are_no_harder():
    t, y, x = np.indices((5, 48, 48))
    result = stabilised(np.exp(-((y - 24) ** 2 + (x - 20 - t) ** 2) / 20))
    assert kinds(result) == set()
    np.testing.assert_allclose(result.shifts[:, 1], np.arange(-2, 3), atol=0.02)


def test_a_frame_of_bright_noise_does_not_move_the_reference():
    t, y, x = np.indices((5, 32, 32))
    frames = np.exp(-((y - 16) ** 2 + (x - 14 - t) ** 2) / 30)
    frames[2] = np.random.default_rng(0).random((32, 32))
    np.testing.assert_allclose(stabilised(frames).shifts[:, 1], [-2, -1, np.nan, 1, 2], atol=0.05)


def test_noise_earns_no_score_and_is_not_moved():
    frames = np.random.default_rng(0).poisson(5, (2, 48, 48))
    result = stabilised(frames)
    assert kinds(result) == {"noise"}
    assert abs(result.score[1]) < 0.1
    np.testing.assert_array_equal(result.warped, frames)


def test_bad_frames_cost_no_other(clean):
    frames = np.float32(small().frames)
    frames[2], frames[5], frames[8, 0, 0] = 0, np.random.default_rng(0).poisson(0.2, (56, 56)), np.inf
    result = stabilised(frames)
    assert [frame.index for frame in result.frames if not frame.converged] == [2, 5, 8]
    assert ["empty" in result.frames[2].message, "no structure" in result.frames[5].message] == [True, True]
    assert np.isnan(result.shifts[[2, 5, 8]]).all()
    assert not result.warped[[2, 5, 8]].any()
    assert np.nanstd(result.shifts - clean.shifts, axis=0).max() < 0.1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda frames: stabilised(frames[:1]), "one frame"),
        (lambda frames: stabilised([frames[0], frames[1, 1:]]), "Frame 1 has shape"),
        (lambda frames: stabilised(0 * frames), "at least two frames that show"),
        (lambda frames: stabilised(frames, "median"), "or 'mean'"),
        (lambda frames: stabilised(frames, alpha=1), "cannot use alpha"),
        (lambda frames: stabilised(frames, channel_axis=0), "channel_axis is 0"),
        (lambda frames: register(*frames[:2], preset="movie"), "is for a series"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(small().frames)


def test_a_static_channel_helps_a_faint_one(clean):
    faint = np.random.default_rng(0).binomial(small().frames, 0.02)
    both = stabilised(np.stack([1000 * faint, small().static], -1), channel_axis=-1)
    assert (both.warped.shape, both.mean.shape, both.valid.shape) == ((12, 56, 56, 2), (56, 56, 2), (56, 56))
    assert errors(both, small().displacement).mean() < 1.2 * errors(clean, small().displacement).mean()


@pytest.mark.parametrize("shape", [(48, 48), pytest.param((28, 32, 32), marks=pytest.mark.slow)])
def test_gated_pet_is_taken_as_a_density_and_keeps_its_amounts(shape):
    gates, labels, amounts = cases.gated_pet(1, shape, gates=6, counts=2e6)
    result = stabilised(gates)
    before, after = (
        [ndimage.sum_labels(gate, labels, [1, 2]) / amounts for gate in each]
        for each in (gates, result.warped)
    )
    assert abs(np.subtract(before, 1)).max() > 0.1
    np.testing.assert_allclose(after, 1, atol=0.02)


@pytest.mark.slow
def test_a_released_preset_takes_the_mean_for_its_reference(clean):
    result = register_series(small().frames, "mean", preset="track")
    np.testing.assert_allclose(result.reference, clean.reference)
    np.testing.assert_allclose(result.shifts, clean.shifts, atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["round crop", "stimulus bands", "rolling stripes", "the same, on a bright ground"]
)
def test_an_artefact_is_handled_or_doubted(name):
    movie = simulate(tissue(160), 16, 112, 30.0, cells=8)
    result = stabilised(cases.with_artefact(movie.frames, name))
    found = errors(result, movie.displacement)
    assert all(frame.doubts for frame, error in zip(result.frames, found, strict=True) if error > 0.5)
    if name in ("round crop", "stimulus bands"):
        assert found.mean() < 1.5 * errors(stabilised(movie.frames), movie.displacement).mean()
        assert not kinds(result)


def test_a_comb_a_border_and_a_band_need_no_mask(clean):
    frames = np.float32(small().frames) + 100
    frames[:, 1::2] = np.roll(frames[:, 1::2], 3, -1)
    frames[3, :5], frames[7, 20:30] = 0, 4095
    result = stabilised(frames)
    assert movie_summary(result).correction.comb == pytest.approx(3, abs=0.15)
    assert [frame.index for frame in result.frames if frame.warnings] == [7]
    assert not result.covered[3, :2].any()
    assert errors(result, small().displacement).mean() < 1.5 * errors(clean, small().displacement).mean()
    assert abs(result.warped[0] - 100 - clean.warped[0])[8:-8, 8:-8].mean() < 1


def test_cells_that_fire_in_turn_are_not_taken_for_motion():
    result = stabilised(cases.cells_in_turn(1, frames=9, size=56))
    assert max(abs(each.displacement).mean() for each in result.deformations) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("course", [np.linspace(-16, 16, 30), 16 * np.sign(np.arange(30) - 14.5)])
def test_a_drift_or_a_jump_of_a_third_of_the_view_is_followed(course):
    frames, true = cases.shifted(tissue(192), np.round(course[:, None] * [1, -1]).astype(int), 96, 20.0, 1)
    assert errors(stabilised(frames), true).max() < 0.3


@pytest.mark.slow
def test_silent_cells_stay_at_the_photon_noise():
    movie = simulate(tissue(192), 60, 128, 50.0, cells=12)
    assert cases.flicker(stabilised(movie.frames).warped, movie) < 1.15
