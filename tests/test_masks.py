"""Masks, offsets, dark contrast and CT padding, with every preset."""

import numpy as np
import pytest

from napari_massreg import InputError, iterate, register
from pairs import blobs, smooth_motion
from views import views

PRESETS = pytest.mark.parametrize("preset", ["exact", "motion", "track"])
SHAPE = (44, 48)
TRUTH = smooth_motion(SHAPE)
REFERENCE, TEMPLATE = (blobs(SHAPE, count=40, moved=each, fineness=1.5) for each in (TRUTH, None))


def box(rows, columns):
    mask = np.ones(SHAPE, bool)
    mask[rows, columns] = False
    return mask


def error(result):
    return np.linalg.norm(result.deformation.displacement - TRUTH, axis=0)[8:-8, 8:-8].mean()


@PRESETS
def test_a_masked_pixel_has_no_influence_and_does_not_pull(preset):
    masks = {"mask": box(slice(10, 20), slice(8, 20)), "template_mask": box(slice(26, 34), slice(28, 40))}
    first, second = (
        register(
            np.where(masks["mask"], REFERENCE, fill),
            np.where(masks["template_mask"], TEMPLATE, fill),
            preset=preset,
            **masks,
        )
        for fill in (np.nan, -1e9)
    )
    assert first.converged
    for name in ("warped", "difference", "covered", "mass_change", "mismatch_before", "offset", "warnings"):
        assert np.array_equal(getattr(first, name), getattr(second, name)), name
    assert error(first) < error(register(REFERENCE, TEMPLATE, preset=preset)) + 0.07
    assert not first.covered[15, 12]
    assert not first.covered[30, 34]
    assert first.warped.sum() / TEMPLATE[masks["template_mask"]].sum() + first.mass_outside == pytest.approx(
        1, abs=1e-12
    )


@PRESETS
def test_an_unseen_border_moves_nothing(preset):
    seen = box(slice(None), slice(0, 12))
    result = register(TEMPLATE, np.where(seen, TEMPLATE, np.nan), preset=preset, template_mask=seen)
    assert abs(result.deformation.displacement).max() < 0.02


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ({"mask": np.ones((3, 3))}, r"mask has shape \(3, 3\)"),
        ({"template_mask": np.zeros(SHAPE)}, "template_mask is empty"),
        (
            {"mask": box(slice(20, None), slice(None)), "template_mask": box(slice(24), slice(None))},
            "do not overlap",
        ),
    ],
)
@PRESETS
def test_bad_masks_are_refused_at_the_call(preset, masks, cause):
    with pytest.raises(InputError, match=cause):
        iterate(*views(SHAPE).pair, preset=preset, **masks)


def test_masks_that_lie_apart_serve_if_the_tissue_moved_between_them():
    scene, left = views(shift=(0, 36), share=0), np.indices((64, 72))[1] < 36
    assert scene.error(register(*scene.pair, preset="track", mask=left, template_mask=~left)) < 0.05


def test_nan_inside_a_mask_is_refused():
    with pytest.raises(InputError, match=r"1 pixel\(s\) inside the mask"):
        iterate(np.where(box(0, 0), REFERENCE, np.nan), TEMPLATE, mask=box(5, 5))


@PRESETS
def test_offset_and_optical_density_are_other_scales_of_one_mass(preset):
    plain = register(REFERENCE, TEMPLATE, preset=preset, offset=0)
    lifted = register(REFERENCE + 100, TEMPLATE + 100, preset=preset, offset=100)
    dark = register(
        *(245 * np.exp(-each) for each in (REFERENCE, TEMPLATE)), preset=preset, contrast="dark", offset=245
    )
    assert np.allclose(lifted.warped, plain.warped + 100, atol=1e-3)
    assert np.allclose(dark.warped, 245 * np.exp(-plain.warped), atol=0.1)
    assert lifted.mismatch_after == pytest.approx(plain.mismatch_after, rel=1e-2)


def test_white_is_found_under_noise_and_fills_the_unseen():
    rng, spots = np.random.default_rng(0), np.pad(TEMPLATE - 0.1, 14)
    reference, template = (
        245 * np.exp(-each) + rng.normal(0, 2, spots.shape) for each in (spots, np.roll(spots, 6, 1))
    )
    result = register(reference, template, preset="track", contrast="dark")
    assert result.offset == pytest.approx(245, abs=1)
    assert np.all(result.warped[20:50, -3:] == result.offset)


@pytest.mark.parametrize("padding", [-1500, -2048, -32768])
def test_undeclared_padding_of_a_ct_scan_is_unseen(padding):
    inside = np.hypot(*(np.indices(SHAPE) - np.reshape([21.5, 23.5], (2, 1, 1)))) < 23
    result = register(
        *(np.where(inside, 400 * each - 1000, padding) for each in (REFERENCE, TEMPLATE)), preset="motion"
    )
    assert result.offset == -1000
    assert "padding" in result.warnings[0]
    assert not result.covered[~inside].any()
    assert error(result) < 0.05


def test_a_flat_ground_far_below_zero_is_no_padding():
    reference, template = (3000 * np.maximum(each - 0.3, 0) - 2000 for each in (REFERENCE, TEMPLATE))
    result = register(reference, template, max_iterations=1)
    assert result.offset == -2000
    assert result.covered.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mask", "template_mask"])
def test_a_small_mask_finds_its_tissue_far_away(name):
    scene, small = views((160, 160), shift=(17, -22), share=0.01, counts=400), np.zeros((160, 160), bool)
    small[60:80, 80:100] = True
    result = register(
        *scene.pair, preset="track", **{name: small if name == "mask" else np.roll(small, (17, -22), (0, 1))}
    )
    assert scene.error(result, small) < 0.3
