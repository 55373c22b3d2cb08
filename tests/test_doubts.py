"""The mismatch that the user sees, doubts, and polish."""

import json
import pickle

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import Options, iterate, register, register_series, samples
from napari_massreg.assess.doubt import Doubt
from napari_massreg.assess.optical_flow import lucas_kanade
from napari_massreg.assess.remedies import tracking_remedy
from napari_massreg.core.offset import bright_ground
from napari_massreg.core.structure import structure
from napari_massreg.series import open_series
from napari_massreg.workflows.report import doubt_entries, doubts_in
from pairs import assert_trustworthy, blobs, moving_blobs
from views import bleaching, views


def kinds(result):
    return [doubt.kind for doubt in result.doubts]


def test_the_mismatch_is_that_of_the_delivered_images():
    reference, template = (100 * image - 1000 for image in moving_blobs())
    result = register(reference, template)
    wanted, mass = reference - result.offset, template - result.offset
    assert result.mismatch_after == pytest.approx(np.linalg.norm(result.difference) / np.linalg.norm(wanted))
    before = np.linalg.norm(mass * wanted.sum() / mass.sum() - wanted) / np.linalg.norm(wanted)
    assert result.mismatch_before == pytest.approx(before)
    assert result.doubts == ()


@pytest.mark.parametrize("preset", ["exact", "track"])
def test_unrelated_images_and_a_blank_frame_are_doubted(preset):
    image = views().reference
    for other in (views(seed=1).template, np.random.default_rng(0).poisson(20, image.shape)):
        result = register(image, other, preset=preset)
        assert kinds(result) == ["unrelated"]
        assert "share no structure" in result.doubts[0]


@pytest.mark.parametrize(
    ("scene", "kind"),
    [
        (views(shift=(5, -4)), "border"),
        (views(degrees=70), "turned"),
        (views(gain=bleaching()), "squeezed"),
        (views(offset=3000, share=0.012), "offset"),
    ],
)
def test_a_wrong_map_is_doubted_with_its_cause_and_the_remedy_works(scene, kind):
    wrong = register(*scene.pair, max_iterations=15)
    assert scene.error(wrong) > 0.5 * np.linalg.norm(scene.truth, axis=0).mean()
    assert kinds(wrong) == [kind]
    assert "track" not in wrong.doubts[0].finding
    assert "preset='track'" in wrong.doubts[0].advice
    right = register(*scene.pair, **wrong.doubts[0].remedy)
    assert scene.error(right) < 0.1
    assert right.doubts == ()


def test_a_wrong_map_of_a_faint_image_is_doubted():
    scene = views(ground=4, counts=100, share=0.01)
    wrong = register(*scene.pair, max_iterations=15)
    assert scene.error(wrong) > 0.5 * np.linalg.norm(scene.truth, axis=0).mean()
    assert wrong.doubts


def spots(stretch=1.0, shift=0.0, count=12):
    """The optical density of stained spots, and the volume ratio of a motion that keeps their amount."""
    y, x = np.indices((56, 64)) - np.reshape([28, 32], (2, 1, 1))
    volume = np.gradient(x := x + shift + (stretch - 1) * 10 * np.sin(np.pi * x / 32), axis=1)
    centres = np.random.default_rng(0).uniform(-17, 17, (count, 2))
    return volume * sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 12) for a, b in centres) / 2, volume


@pytest.mark.parametrize("preset", ["exact", pytest.param("motion", marks=pytest.mark.slow), "track"])
def test_brightfield_is_doubted_until_the_contrast_is_dark(preset):
    pair = [245 * np.exp(-spots(stretch)[0]) for stretch in (1.2, 1.0)]
    doubt = register(*pair, preset=preset, max_iterations=15).doubts[0]
    assert (doubt.kind, doubt.remedy) == ("bright ground", {"contrast": "dark"})
    right = register(*pair, preset=preset, **doubt.remedy)
    assert right.doubts == ()
    assert right.warped.max() < 245.01


def test_a_bright_ground_that_tracking_does_not_smudge_is_not_doubted():
    template = 245 * np.exp(-spots()[0])
    density, volume = spots(1.2)
    is_mass = volume * 245 * np.exp(-density / volume), template
    only_shifted = 245 * np.exp(-spots(shift=2)[0]), template
    for pair in (is_mass, only_shifted):
        assert register(*pair, preset="track").doubts == ()


def test_bright_objects_on_an_offset_are_no_brightfield_even_with_a_mask():
    pair = [1000 + 30 * spots(stretch)[0] for stretch in (1.2, 1.0)]
    mask = np.ones(pair[0].shape, bool)
    mask[5:12, 5:12] = False
    for masks in ({}, {"mask": mask, "template_mask": mask}):
        assert "bright ground" not in kinds(register(*pair, preset="track", **masks))


def test_a_ground_counts_where_tissue_fills_most_of_the_border_but_a_texture_has_none():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((200, 200)), 3)
    noise /= noise.std()
    assert bright_ground(np.minimum(220 + 50 * noise, 245)) == 245
    assert {bright_ground(1000 + spread * noise) for spread in range(10, 200, 5)} == {None}


def test_folds_are_doubted_until_they_are_prevented():
    doubt = register(*samples.folding_pair(), prevent_folds=False).doubts[-1]
    assert (doubt.kind, doubt.remedy, doubt.action) == ("folds", {"prevent_folds": True}, "Prevent folds")
    assert "folds" not in kinds(register(*samples.folding_pair(), **doubt.remedy))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"preset": "track", "boundary": "fixed"}, {"boundary": "open"}),
        ({"boundary": "sliding", "alpha": 0}, {"preset": "track", "boundary": "open", "alpha": None}),
    ],
)
def test_a_remedy_changes_what_stands_in_the_way_and_nothing_that_is_set(options, remedy):
    scene = views(degrees=70)
    (doubt, *_) = register(*scene.pair, **options, max_iterations=10).doubts
    assert doubt.remedy == remedy
    assert scene.error(register(*scene.pair, **options | remedy)) < 0.1


def test_a_remedy_leaves_the_papers_linear_solver_behind():
    assert tracking_remedy(Options(linear_solver="paper")) == {"preset": "track", "linear_solver": "fast"}


def test_a_series_folder_keeps_the_finding(tmp_path):
    (doubt,) = (
        register_series(np.array(views(shift=(5, -4)).pair), output=tmp_path, max_iterations=10)
        .frames[1]
        .doubts
    )
    (saved,) = open_series(tmp_path).frames[1].doubts
    assert saved.finding != saved
    assert (saved, vars(saved)) == (doubt, vars(doubt))


def test_the_finding_survives_pickles_and_reports_and_older_reports_lack_it():
    doubt = Doubt.from_parts("folds", "It folds.", "Prevent that.", {"prevent_folds": True}, "Prevent folds")
    assert (doubt, doubt.advice) == ("It folds. Prevent that.", "Prevent that.")
    for copy in (
        pickle.loads(pickle.dumps(doubt)),
        *doubts_in(json.loads(json.dumps(doubt_entries([doubt])))),
    ):
        assert (copy, vars(copy)) == (doubt, vars(doubt))
    (old,) = doubts_in({"doubts": [str(doubt)], "remedies": [{"kind": "folds", "options": {}}]})
    assert (old.finding, old.advice) == (doubt, "")


@pytest.mark.parametrize(("shape", "shift"), [((64, 72), (3, -2)), ((20, 24, 22), (1, 0, -1))])
def test_the_optical_flow_finds_a_known_motion(shape, shift):
    scene = views(shape, shift)
    images = [structure(1.0 * image, np.ones(shape)).astype(np.float32) for image in scene.pair]
    error = np.linalg.norm(lucas_kanade(*images, np.zeros_like(scene.truth)) - scene.truth, axis=0)
    assert np.median(error[scene.seen]) < 0.2 * np.linalg.norm(shift)


def test_a_fit_that_gains_nothing_is_doubted():
    scene = views(share=0, counts=300)
    result = register(*scene.pair, preset="track", alpha=1e6, boundary="fixed")
    assert result.mismatch_after == pytest.approx(result.mismatch_before, rel=1e-3)
    assert kinds(result) == ["no better"]


def test_a_still_specimen_is_not_doubted():
    scene = views(share=0, counts=300)
    assert register(*scene.pair, preset="track").doubts == ()


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"max_iterations": 5}, {"preset": "track", "match": "structure"}),
        pytest.param(
            {"preset": "track", "match": "brightness"}, {"match": "structure"}, marks=pytest.mark.slow
        ),
    ],
)
def test_two_contrasts_are_doubted_until_their_structure_is_matched(options, remedy):
    scene = views(shift=(2, -1))
    pair = scene.reference, scene.template.max() - scene.template
    doubt = register(*pair, **options).doubts[0]
    assert (doubt.kind, doubt.remedy) == ("two contrasts", remedy)
    right = register(*pair, **remedy | {"preset": "track"})
    assert scene.error(right) < 0.2
    assert right.doubts == ()


@pytest.mark.parametrize("width", [3, 7])
def test_a_faint_frame_on_a_high_ground_does_not_fail(width):
    rng, x = np.random.default_rng(width), np.indices((64, 64))
    centres = rng.uniform(12, 52, (4, 2, 1, 1))
    frames = [np.exp(-np.square(x + shift - centres).sum(1) / (2 * width**2)).sum(0) for shift in (0, 2)]
    report = register_series(rng.poisson(2000 + 300 * np.array(frames)), max_iterations=10).frames[1]
    assert report.status != "failed"
    assert report.doubts[0].remedy == {"preset": "track"}


@pytest.mark.parametrize("preset", [pytest.param("exact", marks=pytest.mark.slow), "track"])
def test_a_mask_that_is_too_small_is_doubted_and_fails_no_frame(preset):
    scene, mask = views((40, 44), shift=3), np.zeros((40, 44), bool)
    mask[20:25, 20:25] = True
    result = register(*scene.pair, preset=preset, mask=mask, max_iterations=10)
    assert kinds(result)[0] == "small mask"
    assert "25 pixels" in result.doubts[0]


@pytest.mark.slow
def test_a_mismatch_that_rises_is_doubted_with_the_warp_that_lowers_it():
    scene = views(offset=100_000, share=0.04)
    result = register(*scene.pair, preset="track")
    assert result.mismatch_after > result.mismatch_before
    assert [(each.kind, each.remedy) for each in result.doubts] == [("worse", {"kind": "intensity"})]
    assert register(*scene.pair, preset="track", kind="intensity").doubts == ()


def test_identical_images_and_unfinished_results_carry_no_doubt():
    image = views().reference
    assert register(image, image).doubts == ()
    assert next(iterate(image, views(seed=1).template)).result.doubts == ()


@pytest.mark.parametrize("preset", ["exact", pytest.param("motion", marks=pytest.mark.slow), "track"])
def test_the_sample_carries_no_doubt(preset):
    assert register(*samples.grey_matter(), preset=preset).doubts == ()


def test_polish_matches_the_delivered_image_noise_included():
    rng = np.random.default_rng(0)
    reference, template = (rng.poisson(200 * image) for image in moving_blobs((36, 40)))
    steps = list(iterate(reference, template, polish=True))
    assert [step.result.converged for step in steps[-2:]] == [False, True]
    assert np.all(np.diff([step.progress for step in steps]) >= 0)
    assert_trustworthy(steps[-1].result, template)
    assert steps[-1].result.mismatch_after < 0.015 < 0.05 < register(reference, template).mismatch_after


def test_polish_that_fails_says_so():
    assert not register(blobs((30, 30)), blobs((30, 30), seed=1), polish=True, max_iterations=1).converged
