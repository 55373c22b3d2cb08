"""``match``: two contrasts and a tracer's uptake; and cells that each move their own way."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_massreg import InputError, Options, iterate, register, register_series
from napari_massreg.core.structure import edge_agreement, edges, reversed_share
from napari_massreg.track.ground import has_separate_objects
from pairs import blobs, texture
from views import Views, bleaching, views


def two_contrasts(stain=lambda x: (1 - x).clip(0), **motion):
    first, second = views(**motion), views(stain=stain, **motion)
    return Views(first.reference, second.template, first.truth, first.seen)


def heart(activity, shift=0.0, shape=(64, 64), seed=0):
    """A PET frame. ``activity`` is that of the body, the right and the left blood pool, and the wall."""
    along = (-1, *[1] * len(shape))
    x = (np.indices(shape) + np.reshape(shift, along) + 0.5) / np.reshape(shape, along) - 0.5
    others = np.square(x[1:]).sum(axis=0)
    radius = np.sqrt((x[0] - 0.06) ** 2 + others)
    right = (np.sqrt((1.6 * (x[0] + 0.2)) ** 2 + others) < 0.14) & (radius > 0.19)
    image = activity[0] * (np.sqrt(x[0] ** 2 + 1.3 * others) < 0.42)
    for part, value in zip((right, radius < 0.19, radius < 0.11), np.take(activity, [1, 3, 2]), strict=True):
        image = np.where(part, value, image)
    return ndimage.gaussian_filter(np.random.default_rng(seed).poisson(10 * image) / 10, 1.1)


EARLY, MIDDLE, LATE = (0.7, 55, 2, 0.7), (1.5, 45, 42, 4), (2, 4, 4, 36)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0.01, 100), st.floats(-50, 50), st.sampled_from([1, -1]))
def test_edges_know_neither_gain_nor_offset_nor_sign(gain, offset, sign):
    image = texture((24, 30))
    other = sign * gain * image + offset
    assert np.allclose(edges(other), edges(image), atol=1e-6)
    assert edge_agreement(image, other)[::sign] == pytest.approx((1, 0), abs=1e-6)


def test_a_negative_is_found_out_and_matched():
    scene = two_contrasts(shift=(5, -7))
    steps = list(iterate(*scene.pair, preset="track"))
    result, progress = steps[-1].result, [step.progress for step in steps]
    assert result.converged
    assert scene.error(result) < 0.15
    assert (result.options.match, result.keeps_mass) == ("structure", False)
    assert any("different contrasts" in warning for warning in result.warnings)
    assert progress == sorted(progress)
    assert result.mismatch_after < 0.5 * result.mismatch_before
    relative = np.linalg.norm(result.difference) / np.linalg.norm(scene.reference[result.covered])
    assert relative == pytest.approx(result.mismatch_after)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("motion", "options"),
    [
        ({"stain": lambda x: abs(x - 0.45), "shift": (3, 4)}, {"preset": "track", "match": "structure"}),
        ({"degrees": 70, "shape": (80, 80)}, {"preset": "track"}),
        ({}, {"preset": "motion", "match": "structure"}),
        ({"shape": (28, 32, 30), "shift": (2, -3, 1), "share": 0.04}, {"preset": "track"}),
    ],
    ids=["folded", "turned", "closed", "volume"],
)
def test_structure_serves_other_stains_starts_borders_and_volumes(motion, options):
    scene = two_contrasts(**motion)
    result = register(*scene.pair, **options)
    assert result.options.match == "structure"
    assert scene.error(result) < 0.35
    assert any("different contrasts" in each for each in result.warnings) == ("match" not in options)


@pytest.mark.slow
def test_a_contrast_that_is_reversed_in_a_few_values_is_found_out():
    scene = two_contrasts(stain=lambda x: abs(x - 0.22), shape=(96, 96), counts=400)
    chosen, bright = (register(*scene.pair, preset="track", match=each) for each in ("auto", "brightness"))
    assert chosen.options.match == "structure"
    assert scene.error(chosen) < 0.9 * scene.error(bright)


def test_reversed_values_are_told_from_noise():
    rng, image = np.random.default_rng(0), texture((80, 80))
    low = np.percentile(image, 15)

    def share(other, noise, smoothing):
        pair = (each + noise * image.std() * rng.normal(size=image.shape) for each in (image, other))
        return reversed_share(*(ndimage.gaussian_filter(each, smoothing) for each in pair), 1.0, smoothing)

    assert share(-image, 0.1, 0.6) > 0.95
    assert 0.01 < share(abs(image - low), 0.05, 0.6) < 0.3
    assert share(image, 0.5, 0.6) == share(image, 30, 3.0) == 0


@pytest.mark.slow
def test_uneven_lighting_does_not_move_two_contrasts():
    even = two_contrasts(shape=(96, 96), counts=1000)
    lit = Views(even.reference * bleaching((96, 96)), even.template, even.truth, even.seen)
    errors = [each.error(register(*each.pair, preset="track", match="structure")) for each in (even, lit)]
    assert errors[1] < 1.3 * errors[0]


@pytest.mark.slow
def test_one_contrast_is_matched_by_its_brightness_however_faint():
    scene = views(counts=8, shift=(2, 3))
    chosen, given = (register(*scene.pair, preset="track", match=each) for each in ("auto", "brightness"))
    assert chosen.options.match == "brightness"
    assert np.array_equal(chosen.deformation.displacement, given.deformation.displacement)


@pytest.mark.parametrize(
    "options",
    [
        {"match": "structure"},
        {"match": "auto"},
        {"preset": "motion", "match": "auto"},
        {"preset": "track", "match": "structure", "sources": "none"},
        {"preset": "movie", "match": "structure"},
    ],
)
def test_a_match_that_cannot_be_used_is_refused(options):
    with pytest.raises(InputError, match="match="):
        register_series(np.array([blobs((24, 24))] * 3), **options)


def test_kept_mass_implies_brightness():
    assert Options(preset="track").match == "auto"
    assert Options(preset="track", sources="none").match == "brightness"


@pytest.mark.slow
def test_a_folder_from_before_the_option_resumes_with_brightness(tmp_path):
    scene = views(shape=(32, 36))
    frames, path = np.array([*scene.pair, scene.template]), tmp_path / "series.json"
    register_series(frames, output=tmp_path, preset="track", match="brightness")
    manifest = json.loads(path.read_text(encoding="utf-8"))
    del manifest["options"]["match"]
    path.write_text(json.dumps(manifest), encoding="utf-8")
    resumed = register_series(frames, output=tmp_path, preset="track")
    assert [frame.match for frame in resumed.frames[1:]] == ["brightness"] * 2
    with pytest.raises(InputError, match="another match"):
        register_series(frames, output=tmp_path, preset="track", match="structure")


@pytest.mark.slow
@pytest.mark.parametrize("activity", [EARLY, MIDDLE, (2, 8, 18, 26)])
def test_a_tracer_that_arrives_moves_nothing(activity):
    frame = heart(activity)
    result = register(heart(LATE, seed=1), frame, preset="track")
    assert result.converged
    assert abs(result.deformation.displacement).max() < 1e-6
    assert np.allclose(result.warped, frame, atol=1e-4 * frame.max())


@pytest.mark.slow
def test_a_tracer_deforms_no_volume_whose_edges_blur_into_each_other():
    shape = (40, 40, 40)
    result = register(heart(LATE, shape=shape, seed=1), heart(MIDDLE, shape=shape), preset="track")
    assert abs(result.deformation.displacement).max() < 1
    assert np.allclose(result.deformation.jacobian, 1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("activity", [EARLY, MIDDLE])
def test_a_shift_is_found_while_a_tracer_arrives(activity):
    result = register(heart(LATE, (2.4, -3.3), seed=1), heart(activity), preset="track")
    assert abs(result.deformation.displacement - np.reshape([2.4, -3.3], (2, 1, 1))).max() < 0.3


def cells(centres, seed):
    grid, image = np.indices((256, 256), dtype=float), np.full((256, 256), 0.03)
    for number, centre in enumerate(centres):
        x = grid - centre[:, None, None]
        inside = np.clip((12 - np.hypot(*x)) / 2 + 0.5, 0, 1)
        grain = ndimage.map_coordinates(texture((40, 40), number), x + 20, order=1)
        image += (0.25 + 0.075 * (7 * number % 11)) * inside * (0.5 + grain)
    return np.random.default_rng(seed).poisson(60 * image)


@pytest.mark.slow
def test_a_cell_that_moved_by_its_own_width_is_found_and_one_that_vanished_takes_no_other():
    centres = 38.0 + 60 * np.indices((4, 4)).reshape(2, -1).T
    targets = centres + np.random.default_rng(0).normal(0, 3, centres.shape)
    targets[0], targets[10] = centres[0] + (19, 17), centres[10] + (-18, 18)
    result = register(cells(centres, 0), cells(targets[:-1], 1), preset="track")
    errors = np.linalg.norm(result.deformation.to_template(centres) - targets, axis=1)
    assert result.converged
    assert errors[:-1].max() < 1.5
    assert errors[:-1].mean() < 0.4
    assert np.linalg.norm(result.deformation.to_template(centres[-1:]) - targets[:-1], axis=1).min() > 24


def test_only_several_objects_on_an_empty_ground_are_separate():
    spots = ndimage.gaussian_filter(1.0 * (np.indices((64, 64)) % 16 == 8).all(axis=0), 1.5)
    assert has_separate_objects(spots)
    assert not has_separate_objects(spots * (np.indices(spots.shape) < 16).all(axis=0))
    assert not has_separate_objects(texture((64, 64)))
    assert not has_separate_objects(np.zeros((64, 64)))
