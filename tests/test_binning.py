"""`binning` solves on fewer pixels and delivers at full size."""

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import InputError, Options, register, register_series, samples
from napari_massreg.binning import Binning
from napari_massreg.deformation import from_faces, from_spline, resized


def shifted_texture(shape, shift):
    image = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 3, mode="wrap")
    image = 1 + (image - image.mean()) / image.std() / 5
    return image, np.roll(image, shift, range(len(shape)))


@pytest.mark.parametrize("binning", [3, (2, 4)])
def test_an_exact_match_has_the_full_size_and_the_whole_total(binning):
    reference, template = samples.grey_matter()
    result = register(reference, template, (2.0, 1.5), binning=binning)
    assert result.converged
    assert result.history[-1].shape == tuple(np.ceil(np.divide(reference.shape, binning)))
    assert (result.deformation.shape, result.deformation.spacing) == (reference.shape, (2.0, 1.5))
    assert result.warped.sum() == pytest.approx(template.sum(dtype=float), rel=1e-12)
    assert result.mismatch_after < 0.75 * result.mismatch_before
    assert not result.deformation.folded.any()


def test_tracking_finds_the_shift_in_full_pixels_with_masks_landmarks_and_a_start():
    reference, template = shifted_texture((91, 100), (4, -6))
    mask = np.indices(reference.shape)[1] > 20
    template[:30, :30], points = np.nan, np.array([[50.0, 60.0], [70.0, 40.0]])
    given = {
        "mask": mask,
        "template_mask": np.isfinite(template),
        "landmarks": (points, np.add(points, [4, -6])),
    }
    first = register(reference, template, preset="track", binning=2, **given)
    again = register(reference, template, preset="track", binning=2, initial=first, **given)
    for result in (first, again):
        assert abs(result.deformation.displacement[:, 35:80, 35:80] - [[[4]], [[-6]]]).max() < 0.2


def test_landmarks_keep_their_places_in_the_box():
    corners = np.array([[-0.5, -0.5], [90.5, 99.5]])
    for points in Binning((91, 100), (1.0, 1.0), Options(binning=(2, 4))).inputs(
        [], (corners, corners), None
    )[1]:
        assert points == pytest.approx(np.array([[-0.5, -0.5], [45.5, 24.5]]))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["movie", "track"])
def test_a_series_is_binned_and_resumes(preset, tmp_path):
    frames = np.array([shifted_texture((96, 90), (shift, -shift))[1] for shift in (0, 3, -2, 4, 1, -3)])
    for _ in range(2):
        result = register_series(frames, 0, preset=preset, binning=[2, 3], output=tmp_path / "out")
    assert result.warped.shape == frames.shape
    assert np.asarray(result.shifts)[3] == pytest.approx([4, -4], abs=0.2)


@pytest.mark.parametrize("shape", [(20, 33), (5, 6), (12, 9, 14)])
def test_a_resized_map_moves_the_same_places(shape):
    small, turn = (10, 11, 7)[: len(shape)], np.eye(len(shape) + 1)
    turn[0, 1], turn[1, -1] = 0.1, 2.0
    rng = np.random.default_rng(1)
    faces = [
        np.prod(
            [
                np.sin(np.pi * (i + 0.5 * (k != axis)) / n)
                for k, (i, n) in enumerate(zip(at, small, strict=True))
            ],
            0,
        )
        for axis in range(len(shape))
        for at in [np.indices(np.add(small, np.eye(len(shape), dtype=int)[axis]))]
    ]
    spline = from_spline(rng.normal(0, 0.3, (len(shape), *[5] * len(shape))), small)
    for old in (spline, from_faces(faces, None, affine=turn)):
        zoom, points = np.divide(shape, small), rng.uniform(0, 1, (50, len(shape))) * small - 0.5
        moved = resized(old, shape).to_template((points + 0.5) * zoom - 0.5)
        assert abs((moved + 0.5) / zoom - 0.5 - old.to_template(points)).max() < 0.07


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"binning": 0}, "at least 1"),
        ({"binning": (2, 1.5)}, "whole number"),
        ({"binning": (2, 2, 2)}, "3 factors"),
        ({"binning": 100}, "shrink to"),
        ({"binning": 2, "polish": True}, "polish"),
    ],
)
def test_bad_binning_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        register(*samples.grey_matter(), **settings)


def test_one_factor_in_a_list_is_that_factor():
    assert Options(binning=[2]) == Options(binning=2)
