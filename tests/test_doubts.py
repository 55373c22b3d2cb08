"""The mismatch that the user sees, doubts, and polish."""

import numpy as np
import pytest

from napari_massreg import iterate, register, samples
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
    right = register(*scene.pair, **wrong.doubts[0].remedy)
    assert scene.error(right) < 0.1
    assert right.doubts == ()


def test_a_wrong_map_of_a_faint_image_is_doubted():
    scene = views(ground=4, counts=100, share=0.01)
    wrong = register(*scene.pair, max_iterations=15)
    assert scene.error(wrong) > 0.5 * np.linalg.norm(scene.truth, axis=0).mean()
    assert wrong.doubts


def test_a_bright_ground_is_doubted_until_the_contrast_is_dark():
    pair = [245 * np.exp(0.1 - image) for image in moving_blobs()]
    doubt = register(*pair).doubts[0]
    assert doubt.kind == "bright ground"
    assert register(*pair, **doubt.remedy).doubts == ()


def test_a_fit_that_gains_nothing_is_doubted():
    scene = views(share=0, counts=300)
    result = register(*scene.pair, preset="track", alpha=1e6, boundary="fixed")
    assert result.mismatch_after == pytest.approx(result.mismatch_before, rel=1e-3)
    assert kinds(result) == ["no better"]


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
