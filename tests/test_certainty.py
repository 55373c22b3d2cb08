"""Doubts about faint images and uncertain regions, and when they cost error bars."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import register, register_series
from napari_massreg.assess.certainty import certainty
from napari_massreg.assess.flow_check import check_against_flow
from napari_massreg.assess.motion_errors import MotionErrors
from napari_massreg.assess.suspects import suspects
from napari_massreg.assess.thumbnail import Thumbnails
from napari_massreg.core.noise import noise_variance
from test_contrasts import cells
from views import views

ERRORS = "napari_massreg.uncertainty.ErrorSources"


def with_flat_part(whole, radius=48):
    y, x = np.indices(whole.shape) - 64
    flat = ndimage.gaussian_filter(1.0 * (np.hypot(y - 55, x - 75) < radius), 3)
    return whole * (1 - flat) + 1.3 * whole.mean() * flat


def named_pixel(result):
    (doubt,) = result.doubts
    assert doubt.kind == "uncertain region"
    return np.array(re.search(r"\(y, x\) = \((\d+), (\d+)\)", doubt).groups(), int)


def test_a_clear_pair_costs_no_error_bars(monkeypatch):
    monkeypatch.delattr(ERRORS)
    assert register(*views(shift=3).pair, preset="track").doubts == ()


@pytest.mark.slow
def test_a_flash_that_has_not_misled_the_map_costs_no_error_bars(monkeypatch):
    monkeypatch.delattr(ERRORS)
    scene = views((128, 128), shift=3)
    flash = 8000 * np.exp(-np.square(np.indices((128, 128)) - 60).sum(axis=0) / 50)
    result = register(scene.reference + flash, scene.template, preset="track")
    assert scene.error(result) < 0.1
    assert result.doubts == ()


@pytest.mark.slow
def test_a_region_without_texture_is_doubted_with_its_place():
    scene = views((128, 128), shift=3, share=0.1, counts=400, stain=with_flat_part)
    assert np.hypot(*named_pixel(register(*scene.pair, preset="track")) - (52, 72)) < 48


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_region_without_a_counterpart_is_doubted_with_its_place(seed):
    scene, part = views((128, 128), shift=3, counts=400, grain=2.5, seed=seed), np.s_[40:90, 40:90]
    scene.template[part] = 0
    result = register(*scene.pair, preset="track")
    assert np.linalg.norm(result.deformation.displacement - scene.truth, axis=0)[part].max() > 3
    assert abs(named_pixel(result) - 62).max() < 35


@pytest.mark.slow
def test_a_blank_region_alone_is_named_without_a_second_run(monkeypatch):
    monkeypatch.delattr(f"{ERRORS}.gap_to_opposite")
    scene = views(
        (128, 128), 3, share=0.1, counts=3000, seed=1, stain=lambda whole: with_flat_part(whole, 42)
    )
    assert np.hypot(*named_pixel(register(*scene.pair, preset="track")) - (52, 72)) < 42


@pytest.mark.slow
def test_cells_that_each_move_their_own_way_agree_with_the_flow():
    centres = 38.0 + 60 * np.indices((4, 4)).reshape(2, -1).T
    targets = centres + np.random.default_rng(0).normal(0, 5, centres.shape)
    result = register(cells(centres, 0), cells(targets, 1), preset="track")
    check = check_against_flow(
        Thumbnails(result._comparison.pair, result.deformation, None).matched,
        result._comparison.pair,
        is_tracked=True,
    )
    assert 1 - check.correlation_by_map < 2 * (1 - check.correlation_by_flow)
    assert result.doubts == ()


@pytest.mark.parametrize(("noise", "is_excused"), [(0, True), (650, False)])
def test_an_opposite_run_that_disagrees_is_to_blame_only_if_the_map_fits_well(noise, is_excused):
    scene = views(shift=3)
    comparison = register(*scene.pair, preset="track")._comparison
    spoilt = scene.reference + ndimage.gaussian_filter(
        np.random.default_rng(0).normal(0, 6 * noise, (64, 72)), 1.6
    )
    thumbnails = Thumbnails(replace(comparison.pair, reference=spoilt), comparison.deformation, None)
    level = thumbnails.matched
    check = replace(check_against_flow(level, comparison.pair, is_tracked=True), cells=0)
    errors = MotionErrors((64, 72), np.zeros((1, 2, 5, 5)), np.full((2, 5, 5), 4.0))
    assert certainty(level, suspects(thumbnails), check, errors).is_undetermined != is_excused


def faint_pair(seed):
    """A disc with a twelfth more light than the ground, at 36 counts, which shifts by 4 pixels."""
    rng, x = np.random.default_rng(seed), np.indices((80, 80)) - 40
    return [rng.poisson(36 + 3 * (np.hypot(*x + shift) < 28)) for shift in (0, 3)]


@pytest.mark.parametrize("preset", ["exact", "track"])
@pytest.mark.slow
def test_two_faint_frames_are_doubted_but_only_a_blank_one_fails(preset):
    frames = np.array([*faint_pair(0), np.random.default_rng(1).poisson(36, (80, 80))])
    _, faint, blank = register_series(frames, preset=preset, max_iterations=3).frames
    assert faint.status != "failed"
    assert [(each.kind, "too faint" in each) for each in faint.doubts] == [("undetermined", True)]
    assert blank.status == "failed"


def test_a_match_that_chance_explains_has_error_bars_that_reach_no_motion():
    result = register(views().reference, views(seed=1).template, preset="track")
    lengths = (np.linalg.norm(each, axis=0) for each in (result.uncertainty, result.deformation.displacement))
    assert np.median(np.divide(*lengths)) > 1


@pytest.mark.slow
def test_a_faint_stretched_pair_that_a_closed_border_cannot_follow_does_not_fail():
    scene = views((96, 96), shift=5, share=0.08, ground=3, counts=40, seed=1)
    assert scene.error(register(*scene.pair, preset="track")) < 2
    assert register_series(np.array(scene.pair), max_iterations=5).frames[1].status != "failed"


@pytest.mark.parametrize("shape", [(300, 310), (40, 42, 44)])
def test_the_noise_variance_is_the_mean_inside_the_mask(shape):
    rate = 10 + 40 * np.indices(shape)[0] / shape[0]
    mask = np.indices(shape)[1] > 5
    image = mask * np.random.default_rng(0).poisson(rate)
    assert noise_variance(image / 1.0, mask) == pytest.approx(rate.mean(), rel=0.06)
