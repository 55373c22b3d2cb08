"""``channel_axis``: all channels drive one map."""

import numpy as np
import pytest

from napari_massreg import InputError, iterate, register, register_series
from napari_massreg.series import iterate_series
from views import stains

SCENE = stains()


def track(pair=SCENE.pair, channel_axis=0, **options):
    return register(*pair, **{"preset": "track", "channel_axis": channel_axis} | options)


@pytest.fixture(scope="module")
def together():
    return track()


@pytest.mark.parametrize("preset", ["track", "motion"])
def test_two_stains_and_a_channel_of_noise_beat_the_best_single_channel(preset):
    singles = [track([each[k] for each in SCENE.pair], None, preset=preset) for k in range(2)]
    mean = track([each.mean(axis=0) for each in SCENE.pair], None, preset=preset)
    result = track(preset=preset)
    assert result.converged
    assert result.doubts == ()
    assert SCENE.error(result) < 0.9 * min(map(SCENE.error, singles)) < 0.5 * SCENE.error(mean)


@pytest.mark.parametrize("preset", ["track", "motion"])
@pytest.mark.parametrize("deviation", [1.0, 1e4])
@pytest.mark.slow
def test_a_channel_of_noise_changes_little_however_loud_or_quiet(preset, deviation):
    noise = np.random.default_rng(1).normal(1e5, deviation, (2, *SCENE.seen.shape))
    alone = track([each[0] for each in SCENE.pair], None, preset=preset)
    both = track([[other, each[0]] for each, other in zip(SCENE.pair, noise, strict=True)], preset=preset)
    assert SCENE.error(both) < 1.05 * SCENE.error(alone)


def test_the_search_finds_a_shift_at_which_the_stains_cancel():
    scene = stains(shift=(14, -17), degrees=70)
    assert scene.error(track(scene.pair)) < 0.1


def test_the_images_keep_their_layout_and_each_channel_its_mass(together):
    last = track([np.moveaxis(each, 0, -1) * [1, 1e-3, 50] for each in SCENE.pair], -1)
    assert np.allclose(last.deformation.displacement, together.deformation.displacement, atol=1e-3)
    assert last.warped.shape == last.difference.shape == last.mass_change.shape == (64, 72, 3)
    assert last.covered.shape == last.deformation.shape == (64, 72)
    assert np.allclose(together.warped, together.deformation.warp(SCENE.template))
    assert together.warped.sum() / SCENE.template.sum() + together.mass_outside == pytest.approx(1, abs=1e-12)
    assert together.mismatch_after == pytest.approx(
        np.linalg.norm(together.difference) / np.linalg.norm(SCENE.reference[:, together.covered])
    )


@pytest.mark.parametrize("value", [0, 255])
def test_a_blank_channel_is_carried_along(value):
    alone = track([each[0] for each in SCENE.pair], None)
    result = track([[np.full_like(each[0], value), each[0]] for each in SCENE.pair])
    assert np.array_equal(result.warped[1], alone.warped)
    assert result.warnings == ("Channel 0: It is blank, so it does not guide the map.",)
    assert np.isfinite([result.warped, result.difference, result.mass_change]).all()


def test_a_pixel_that_one_channel_lacks_is_masked_in_all(together):
    template = SCENE.template.astype(float)
    template[1, 20:26, 30:36] = np.nan
    with pytest.raises(InputError, match="NaN"):
        track((SCENE.reference, template))
    result = track((SCENE.reference, template), template_mask=np.isfinite(template))
    assert not result.covered[22:24, 32:34].any()
    assert SCENE.error(result) < 1.2 * SCENE.error(together)


def test_an_exact_match_takes_one_channel():
    pair = [each[:1, :24, :24] for each in SCENE.pair]
    assert np.array_equal(register(*pair, channel_axis=0).warped[0], register(pair[0][0], pair[1][0]).warped)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preset": "exact"}, "exact match takes one density"),
        ({"preset": "motion", "linear_solver": "amg"}, "one channel"),
        ({"channel_axis": 3}, "only 3 axes"),
        ({"channel_axis": True}, "number of an axis"),
        ({"channel_axis": 1}, "too small"),
        ({"channel_axis": 2}, "1 to 64 channels"),
        ({"mask": np.ones((3, 64))}, "own grid"),
    ],
)
def test_bad_input_is_refused_at_the_call(options, cause):
    with pytest.raises(InputError, match=cause):
        iterate(*SCENE.pair, **{"preset": "track", "channel_axis": 0} | options)


@pytest.mark.slow
def test_a_series_keeps_its_layout_and_resumes(tmp_path):
    scene = stains(shape=(40, 44))
    series = np.moveaxis([scene.reference, scene.template, scene.template], 1, -1)
    options = {"preset": "track", "channel_axis": -1, "chain_length": 1}
    result = register_series(series, output=tmp_path, **options)
    assert result.converged
    assert result.warped.shape == series.shape
    assert result.mass_change.shape == result.covered.shape == series.shape[:-1]
    assert np.allclose(result.sum, np.sum(result.warped, axis=0))
    assert result.mean.shape == result.reference.shape == series.shape[1:]
    for index in (1, 2):
        moved = result.deformations[index].displacement
        assert np.linalg.norm(moved - scene.truth, axis=0).mean() < 0.1
    assert all(step.resumed for step in iterate_series(series, output=tmp_path, **options))
    assert np.array_equal(register_series(series[:2], **options).warped, result.warped[:2])
    with pytest.raises(InputError, match="takes one density"):
        register_series(series, channel_axis=-1)
