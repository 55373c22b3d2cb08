import pickle
from functools import cache

import numpy as np
import pytest

from epi.distorted import error, scan, truth
from napari_massreg import Deformation, InputError
from napari_massreg.epi import correct_epi, fit
from napari_massreg.epi.movement import first_guess
from napari_massreg.epi.objective import ReversedPair

VOLUME, SLICE = (24, 32, 20), (48, 64)


@cache
def pair(shape, axis=1):
    return scan(shape, axis, 1), scan(shape, axis, -1)


@cache
def corrected(shape):
    return correct_epi(*pair(shape), axis=1)


def noisy(image, sigma, seed):
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *image.shape))
    return np.hypot(image + real, imaginary)


@pytest.mark.parametrize(("shape", "axis"), [(SLICE, 0), (SLICE, -1), (VOLUME, 0), (VOLUME, 1), (VOLUME, 2)])
@pytest.mark.slow
def test_the_shift_and_the_image_are_found_along_any_axis(shape, axis):
    up, down = pair(shape, axis)
    result, density = correct_epi(up, down, axis=axis), truth(shape)[0]
    assert result.converged
    assert not result.doubts
    assert error(result.shift) < 0.03
    assert np.linalg.norm(result.corrected - density) < 0.02 * np.linalg.norm(density)
    assert result.mismatch_after < 0.1 * result.mismatch_before
    np.testing.assert_allclose(result.corrected.sum(axis), (up + down).sum(axis) / 2, rtol=2e-3, atol=0.1)


def test_swapping_or_mirroring_the_images_changes_the_sign():
    up, down = (noisy(image, 2, seed) for seed, image in enumerate(pair(SLICE)))
    shift = correct_epi(up, down, axis=1).shift
    np.testing.assert_allclose(correct_epi(down, up, axis=1).shift, -shift, atol=1e-3)
    np.testing.assert_allclose(
        correct_epi(up[:, ::-1], down[:, ::-1], axis=1).shift, -shift[:, ::-1], atol=1e-3
    )


@pytest.mark.parametrize("factor", [1e-30, 1e30])
@pytest.mark.slow
def test_the_units_do_not_matter(factor):
    up, down = pair(SLICE)
    result = correct_epi(factor * up, factor * down, axis=1, spacing=0.003)
    np.testing.assert_allclose(result.shift, corrected(SLICE).shift, atol=1e-3)


@pytest.mark.slow
def test_smoothness_follows_the_noise(monkeypatch):
    up, down = (noisy(image, 10, seed) for seed, image in enumerate(pair(VOLUME)))
    found = error(correct_epi(up, down, axis=1).shift)
    monkeypatch.setattr("napari_massreg.epi.correction.noise_level", lambda _: 0.0)
    monkeypatch.setattr(fit, "_with_line_noise", lambda pair, shift: pair)
    assert found < min(0.12, 0.7 * error(correct_epi(up, down, axis=1).shift))


def test_signal_lost_in_one_scan_leaves_no_streak(monkeypatch):
    up, down = pair(SLICE)
    y, x = np.indices(SLICE)
    down = down * (1 - 0.7 * np.exp(-((y - 24) ** 2 + (x - 45) ** 2) / 8))
    found = error(correct_epi(up, down, axis=1).shift)
    monkeypatch.setattr(fit, "_with_line_noise", lambda pair, shift: pair)
    assert found < 0.7 * error(correct_epi(up, down, axis=1).shift)


def test_a_line_has_the_mean_of_both_totals_where_the_scans_disagree():
    up, down = pair(SLICE)
    y, x = np.indices(SLICE)
    up, down = (
        image * (1 - 0.7 * np.exp(-((y - row) ** 2 + (x - 34) ** 2) / 8))
        for image, row in ((up, 17), (down, 22))
    )
    totals = correct_epi(up, down, axis=1).corrected.sum(axis=1)
    # Not to rounding, since the fit undoes a slight turn.
    np.testing.assert_allclose(totals, (up + down).sum(axis=1) / 2, atol=1e-3 * totals.max())


@pytest.mark.slow
def test_a_moved_and_brighter_head_is_allowed_for():
    down = 1.3 * scan(VOLUME, 1, -1, step=(0.3, 0, -0.4), turn=(1.2, -1.2, 0.6))
    result = correct_epi(pair(VOLUME)[0], down, axis=1, spacing=2)
    assert result.converged
    assert error(result.shift) < 0.04
    assert result.brightness == pytest.approx(1.3, rel=0.005)
    assert result.translation == pytest.approx(1, rel=0.05)
    assert 1.2 < result.rotation < 2  # of 1.8°; a smooth, round head hardly shows a turn about some axes


def test_a_movement_along_the_lines_is_the_same_pair_as_a_constant_shift():
    """So no method can tell them apart. The result is exact for a head that lies halfway between."""
    step = 2
    up, down = pair(SLICE)[0], scan(SLICE, 1, -1, step=(0, step))
    result = correct_epi(up, down, axis=1)
    density, true = (np.roll(values, -step // 2, axis=1) for values in truth(SLICE))
    assert not result.doubts
    assert np.sqrt(np.mean((result.shift - true - step / 2)[density > 30] ** 2)) < 0.03
    assert np.linalg.norm(result.corrected - density) < 0.02 * np.linalg.norm(density)


@pytest.mark.parametrize("ratio", [0.5, 1.5])
def test_the_readout_times_may_differ(ratio):
    down = scan(SLICE, 1, -ratio)
    result = correct_epi(pair(SLICE)[0], down, axis=1, readout_ratio=ratio)
    assert error(result.shift) < 0.03
    assert abs(result.apply(down, "down") - truth(SLICE)[0]).max() < 3


def test_signal_that_wraps_around_is_followed():
    up, down = (np.roll(image, 14, 1) for image in pair(SLICE))
    assert error(np.roll(correct_epi(up, down, axis=1).shift, -14, 1)) < 0.05


def test_a_view_that_cuts_through_the_head_is_corrected():
    density, true = (values[:, 18:] for values in truth(SLICE))
    result = correct_epi(*(image[:, 18:] for image in pair(SLICE)), axis=1)
    assert not result.doubts
    assert np.sqrt(np.mean((result.shift - true)[density > 30] ** 2)) < 0.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.slow
def test_single_bright_voxels_break_nothing(axis):
    up = np.zeros(SLICE)
    up[5, 5] = 1
    result = correct_epi(up, np.roll(up, 2, axis), axis=1)
    assert np.isfinite([result.shift, result.corrected]).all()


@pytest.mark.parametrize("slices", [1, 2, 3])
@pytest.mark.slow
def test_a_few_slices_are_enough(slices):
    up, down = (np.repeat(image[..., None], slices, 2) for image in pair(SLICE))
    assert error(correct_epi(up, down, axis=1, spacing=(1, 1, 4)).shift[..., -1]) < 0.03


@pytest.mark.parametrize(("direction", "index"), [("up", 0), ("down", 1)])
@pytest.mark.slow
def test_a_series_and_the_saved_map_keep_each_lines_total(direction, index, tmp_path):
    result, image = pickle.loads(pickle.dumps(corrected(VOLUME))), pair(VOLUME)[index]
    series = np.array([image, np.random.default_rng(0).normal(5, 3, VOLUME)])
    result.deformation(direction).save(tmp_path / "map")
    deformation = Deformation.load(tmp_path / "map")
    assert not deformation.folded.any()
    for moved in (result.apply(series, direction), deformation.warp(series)):
        np.testing.assert_allclose(moved.sum(axis=2), series.sum(axis=2), rtol=1e-10)
        assert np.linalg.norm(moved[0] - result.corrected) < 0.05 * np.linalg.norm(image)


def test_unrelated_images_are_doubted_and_still_do_not_fold():
    other = np.random.default_rng(0).random(SLICE) ** 6
    result = correct_epi(pair(SLICE)[0], other, axis=1)
    assert "unrelated" in [doubt.kind for doubt in result.doubts]
    assert abs(np.diff(result.shift, axis=1)).max() < 1
    assert not any(result.deformation(direction).folded.any() for direction in ("up", "down"))


def test_one_direction_twice_is_doubted():
    up = pair(SLICE)[0]
    assert [doubt.kind for doubt in correct_epi(up, up, axis=1).doubts] == ["no shift"]


@pytest.mark.parametrize(
    ("shape", "step", "kinds"),
    [
        (SLICE, (2, 0), []),
        (SLICE, (6, 0), ["moved"]),
        pytest.param((40, 32, 36), (-5.5, 0, 4), ["moved"], marks=pytest.mark.slow),
    ],
)
def test_a_head_that_moved_far_is_followed_and_doubted(shape, step, kinds):
    result = correct_epi(pair(shape)[0], 1.2 * scan(shape, 1, -1, step=step), axis=1, spacing=2)
    assert result.translation == pytest.approx(2 * np.linalg.norm(step), rel=0.02)
    assert error(result.shift) < 0.05
    assert [doubt.kind for doubt in result.doubts] == kinds


def test_noise_in_the_totals_of_equal_lines_is_no_movement():
    line = np.tile(truth(SLICE)[0][24], (1, 8, 1))
    for seed in range(0, 100, 2):
        scans = noisy(line, 5, seed), noisy(line, 5, seed + 1)
        assert not first_guess(ReversedPair(*scans, (1, 1, 1), np.full((1, 8, 1), 5.0))).distance


def test_an_unfinished_fit_says_so(monkeypatch):
    monkeypatch.setattr(fit, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(fit, "_TOLERANCE", 1e-9)
    assert not correct_epi(*pair(SLICE), axis=1).converged


def test_progress_rises():
    seen = []
    correct_epi(*pair(SLICE), axis=1, progress=seen.append)
    assert seen == sorted(seen)
    assert 0 <= seen[0] < 0.5 < seen[-1] <= 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"down": np.ones((3, 3))}, "shapes"),
        ({"down": np.zeros(SLICE)}, "'down' is blank"),
        ({"up": np.full(SLICE, np.nan)}, "NaN"),
        ({"up": np.ones(SLICE, complex)}, "magnitude"),
        ({"up": np.random.default_rng(0).normal(size=SLICE)}, "not the phase"),
        (dict.fromkeys(("up", "down"), np.ones((2, 9, 9, 9))), "2D or 3D"),
        (dict.fromkeys(("up", "down"), np.broadcast_to(1, (999,) * 3)), "too large"),
        (dict.fromkeys(("up", "down"), np.eye(4)), "Check the axis"),
        ({"axis": 2}, "axis is 2"),
        ({"axis": "j"}, "axis is 'j'"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"readout_ratio": -1}, "readout times"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        correct_epi(**dict(zip(("up", "down"), pair(SLICE), strict=True), axis=1) | change)


def test_applying_refuses_another_grid_or_direction():
    with pytest.raises(InputError, match="frames first"):
        corrected(SLICE).apply(np.ones((*SLICE, 3)), "up")
    with pytest.raises(InputError, match="'up' or 'down'"):
        corrected(SLICE).apply(np.ones(SLICE), "j-")
