"""Runs by small blocks, against the same runs in one piece."""

import gc
import pickle
from dataclasses import replace

import dask.array
import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import InputError, Result, Status, register
from napari_massreg.assess.comparison import compare
from napari_massreg.assess.mass_change import mass_change
from napari_massreg.core.pair import prepared_pair
from napari_massreg.large import limits
from speckles import Watched, distance, rippled, speckle

pytestmark = pytest.mark.slow

SHAPE = (200, 230)


def solved_levels(result):
    return {record.level for record in result.history}


def test_the_map_and_the_images_equal_those_of_the_whole_run(small_blocks):
    reference, template, truth = rippled((260, 300))
    whole = register(reference, template, preset="track")
    small_blocks()
    inputs = Watched(reference), Watched(template)
    result = register(*inputs, preset="track")
    u = result.deformation.displacement
    assert (result.status, result.doubts, result.folded_cells) == (Status.CONVERGED, (), 0)
    assert distance(u, whole.deformation.displacement).mean() < 0.02
    assert distance(u, truth, 8).max() < 0.1
    assert max(inputs[0].sizes + inputs[1].sizes) <= 256**2 < reference.size  # a tile with its context
    assert result.options.curvature == pytest.approx(whole.options.curvature, rel=0.2)

    pair, _ = prepared_pair(reference, template, closed=False)
    expected = compare(pair, result.deformation, closed=False)
    assert isinstance(result.warped, dask.array.Array)
    assert np.allclose(result.warped, expected.carried, rtol=0, atol=1e-9)
    assert np.array_equal(result.covered.compute(), expected.covered)
    assert np.allclose(result.difference, expected.difference(), rtol=0, atol=1e-5)
    assert np.allclose(result.pyramid("jacobian")[0], result.deformation.jacobian)
    assert abs(result.mass_change.compute() - mass_change(expected)).mean() < 0.002
    assert result.mismatch_before == pytest.approx(whole.mismatch_before)
    assert result.mismatch_after == pytest.approx(expected.mismatch(expected.difference()))
    assert result.mass_outside == pytest.approx(1 - expected.carried.sum() / template.sum())
    assert result.uncertainty.shape == u.shape

    warped, folder = result.warped, result.folder
    assert pickle.loads(pickle.dumps(warped))[0, 0].compute() == warped[0, 0].compute()
    del result
    gc.collect()
    assert warped.sum().compute() > 0
    del warped
    gc.collect()
    assert not folder.exists()


def test_a_sliding_border_keeps_the_total_with_a_hot_pixel(small_blocks):
    reference, template, _ = rippled(SHAPE, closed=True)
    template[127, 128] = 6e4
    whole = register(reference, template, preset="motion", boundary="sliding")
    small_blocks()
    result = register(reference, template, preset="motion", boundary="sliding")
    assert distance(result.deformation.displacement, whole.deformation.displacement).mean() < 0.02
    assert abs(result.warped.sum().compute() / template.sum() - 1) < 1e-12
    assert result.mismatch_after == pytest.approx(whole.mismatch_after, rel=0.05)
    assert "1 lone pixel" in " ".join(result.warnings)


def test_a_volume_with_thick_slices(small_blocks):
    reference, template, _ = rippled((20, 64, 72), closed=True)
    whole = register(reference, template, (3, 1, 1), preset="motion")
    small_blocks(block={3: 20 * 55**2}, overview={3: 28**3}, tile={3: 40**3})
    result = register(dask.array.from_array(reference, 32), template, (3, 1, 1), preset="motion")
    assert (result.converged, 0 in solved_levels(result)) == (True, True)
    assert distance(result.deformation.displacement, whole.deformation.displacement).mean() < 0.02
    assert abs(result.warped.sum().compute() / template.sum() - 1) < 1e-12


def test_channels_masks_landmarks_and_a_turn(small_blocks):
    at, centre = np.indices(SHAPE).astype(float), np.reshape(SHAPE, (2, 1, 1)) / 2
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    places = np.tensordot(turn, at - centre, 1) + centre + 0.5 * np.sin(at[::-1] / 20)
    template = np.stack([speckle(SHAPE), np.zeros(SHAPE), 9 * speckle(SHAPE, seed=5)], axis=-1)
    reference = np.stack(
        [ndimage.map_coordinates(each, places, mode="mirror") for each in template.transpose(2, 0, 1)], -1
    )
    template[60:80, 100:130], mask = np.nan, np.ones(SHAPE, bool)
    reference[120:, :110], mask[120:, :110] = 1e9, False
    points = np.array([[50, 60], [70, 180], [150, 150]])
    small_blocks(overview={2: 140**2}, block={2: 210**2})
    result = register(
        reference,
        Watched(template, nan_is_unseen=True),
        preset="track",
        channel_axis=-1,
        mask=Watched(mask),
        landmarks=(points, places[:, *points.T].T),
    )
    covered = result.covered.compute()
    assert result.warped.shape == result.mass_change.shape == reference.shape
    assert (covered[~mask].any(), 0.5 < covered.mean() < 0.8) == (False, True)
    assert distance(result.deformation.displacement, places - at)[covered].mean() < 0.03
    assert (result.landmark_errors < 0.1).all()
    assert np.isfinite(result.warped).all()
    assert result.mismatch_after < 0.05


def test_dark_contrast_and_a_given_alpha(small_blocks):
    reference, template = (250 * np.exp(-each / 100) for each in rippled(SHAPE, closed=True)[:2])
    options = {"preset": "motion", "contrast": "dark", "offset": 250, "alpha": 0.01, "curvature": 10}
    whole = register(reference, template, **options)
    small_blocks()
    result = register(reference, template, **options)
    assert distance(result.deformation.displacement, whole.deformation.displacement).mean() < 0.02
    assert np.log(result.warped / 250).sum().compute() == pytest.approx(np.log(template / 250).sum(), 1e-12)
    assert result.mismatch_after == pytest.approx(whole.mismatch_after, rel=0.05)


def test_the_finest_level_of_an_enlarged_image_is_skipped(small_blocks):
    small = rippled((90, 100), grain=1)
    reference, template = (ndimage.zoom(each, 4, mode="reflect", grid_mode=True) for each in small[:2])
    small_blocks(overview={2: 180**2}, tile={2: 256**2})
    result = register(reference, template, preset="track")
    assert (result.converged, 0 in solved_levels(result)) == (True, False)
    truth = 4 * ndimage.zoom(small[2], (1, 4, 4), mode="nearest", grid_mode=True)
    assert distance(result.deformation.displacement, truth, 30).mean() < 0.2


def test_a_ripple_that_the_overview_cannot_hold_is_found_in_a_smooth_image(small_blocks):
    reference, template, truth = rippled((300, 300), grain=3, noise=0.3)
    small_blocks(overview={2: 48**2}, tile={2: 256**2})
    result = register(reference, template, preset="track")
    assert distance(result.deformation.displacement, truth, 12).mean() < 0.05


def test_a_block_without_a_counterpart_is_doubted(small_blocks):
    reference, template, _ = rippled((260, 300))
    reference[:110, :125] = speckle((110, 125), seed=9)
    small_blocks(tile={2: 256**2})
    result = register(reference, template, preset="track")
    assert any(each.kind == "blocks" and "does not align" in each for each in result.doubts)
    assert not result.deformation.folded.any()


def test_blocks_that_run_out_of_iterations_do_not_converge(small_blocks):
    small_blocks(tile={2: 256**2})
    assert register(*rippled(SHAPE)[:2], preset="track", max_iterations=1).status is Status.MAX_ITERATIONS


@pytest.mark.parametrize(("preset", "binning"), [("exact", 3), ("motion", 2)])
def test_binning_stops_early_and_delivers_the_full_size(small_blocks, preset, binning):
    reference, template, _ = rippled(SHAPE, grain=4, noise=0, closed=True)
    whole = register(reference, template, preset=preset, binning=binning)
    small_blocks()
    result = register(reference, template, preset=preset, binning=binning)
    assert (result.converged, result.options.binning, result.warped.shape) == (True, binning, SHAPE)
    assert distance(result.deformation.displacement, whole.deformation.displacement).mean() < 0.02
    assert abs(result.warped.sum().compute() / template.sum() - 1) < 1e-12


def test_images_that_fit_in_memory_come_back_in_memory(monkeypatch):
    reference, template, truth = rippled(SHAPE)
    monkeypatch.setattr(limits, "LIMITS", replace(limits.small(), in_memory={2: 4096**2}))
    result = register(reference, template, preset="track")
    assert (type(result), type(result.warped), result.converged) == (Result, np.ndarray, True)
    assert (result.history[-1].level, result.history[-2].level) == (0, 1)  # one record for a level of blocks
    assert distance(result.deformation.displacement, truth, 8).mean() < 0.03


def test_a_small_pair_with_an_output_is_solved_as_without(tmp_path):
    reference, template = (1e200 * each for each in rippled((40, 48), grain=3, closed=True)[:2])
    whole, stored = register(reference, template), register(reference, template, output=tmp_path)
    assert np.array_equal(stored.deformation.displacement, whole.deformation.displacement)
    assert np.allclose(stored.warped, whole.warped, rtol=1e-13)
    assert np.allclose(stored.difference, whole.difference, rtol=0, atol=1e190)
    assert (stored.options, stored.doubts, stored.residual) == (whole.options, whole.doubts, whole.residual)


def test_nan_is_refused_and_leaves_nothing(small_blocks, tmp_path):
    reference, template, _ = rippled(SHAPE)
    template[[5, 190], [5, 200]] = np.nan
    small_blocks()
    with pytest.raises(InputError, match=r"template contains NaN or infinity in 2 pixel"):
        register(reference, template, preset="track", output=tmp_path / "out")
    assert list(tmp_path.iterdir()) == []
