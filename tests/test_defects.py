"""A camera's defects affect neither the map nor the doubts, and real points stay."""

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import register, register_series
from napari_massreg.core.defects import _flood, pair_without_defects
from pairs import texture

SHIFT = np.array([4, -4])


def noisy_pair(specimen, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.poisson(each).astype(float) for each in (specimen, np.roll(specimen, SHIFT, (-2, -1)))]


def tissue(shape=(64, 72)):
    return 2000 + 600 * texture(shape)


def points(sigma, shape=(64, 72)):
    found = np.zeros(shape)
    found[*np.random.default_rng(3).integers(8, 56, (2, 15))] = 1e5
    return ndimage.gaussian_filter(found, sigma)


@pytest.mark.parametrize("seed", range(12))
def test_clusters_of_any_small_shape_are_filled_in_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    shape = (90, 100) if seed % 3 else (4, 80, 88)
    clean, where = noisy_pair(tissue(shape), seed), np.zeros(shape[-2:], bool)
    for y, x in [(0, 0), (12, 20), (30, 31), (20, shape[-1] - 2)]:
        where[y : y + rng.integers(1, 4), x : x + rng.integers(1, 4)] = True
    value, has_them = (65535, 0, 4500)[seed // 4], [(1, 1), (1, 0), (0, 1), (1, 1)][seed % 4]
    spoilt = [np.where(where & bool(has), value, image) for image, has in zip(clean, has_them, strict=True)]
    for mended, image in zip(pair_without_defects(spoilt), clean, strict=True):
        apart = ~ndimage.binary_dilation(where)
        assert np.array_equal(mended[..., apart], image[..., apart])
        assert abs(mended - image).max() < 300


def plain_flood(stack, seed, least):
    is_level = (stack[:, *seed, None, None] - stack <= least).any(axis=0)
    regions = ndimage.label(is_level)[0]
    inside, image, edges = regions == regions[seed], np.pad(stack[0], 2, mode="edge"), []
    for pixel in np.argwhere(inside):
        for side in np.array([(0, -1), (0, 1), (-1, 0), (1, 0)]):
            if not np.pad(inside, 1, constant_values=True)[*pixel + side + 1]:
                edges.append(-np.diff([image[*pixel + 2 + k * side] for k in range(3)]))
    if inside.sum() > 12:
        return 0
    drops, falls = np.transpose(edges)
    has_halo = np.mean(falls > np.maximum(least / 2, 0.01 * drops)) >= 0.5
    is_rough = np.mean(4 * abs(falls) > drops) > 0.25
    towers = stack[0][inside].max() - stack[0][seed] >= 2 * drops.max()
    return 0 if has_halo or is_rough or towers else inside.sum()


def test_the_compiled_flood_is_the_plain_one():
    rng, sizes = np.random.default_rng(0), []
    for _ in range(100):
        spikes = (rng.random((9, 9)) < 0.25) * rng.lognormal(3, 0.7, (9, 9))
        stack = ndimage.gaussian_filter(spikes, rng.choice([0, 0.45])) + rng.normal(size=(2, 9, 9))
        seed, cluster = tuple(rng.permutation(np.argwhere(spikes))[0]), np.zeros((12, 2), np.int64)
        cluster[0] = seed
        sizes.append(_flood(stack[:, None], 0, 1, np.full((2, 1, 1, 1), 4.0), (0, 0), cluster)[0])
        assert sizes[-1] == plain_flood(stack, seed, 4.0)
    assert {0, 1, 2} <= set(sizes)


@pytest.mark.parametrize("sigma", [0.6, 1.0, 2.0])
def test_points_that_optics_have_spread_stay_even_if_they_do_not_move(sigma):
    images = [each + points(sigma) for each in noisy_pair(tissue())]
    assert all(map(np.array_equal, pair_without_defects(images), images))


def test_sharp_points_are_the_specimen_if_there_is_nothing_else():
    images = noisy_pair(100 + points(0))
    assert all(map(np.array_equal, pair_without_defects(images), images))
    for image in images:
        image[2, 3] = 65535
    for mended, image in zip(pair_without_defects(images), images, strict=True):
        assert np.argwhere(mended != image).tolist() == [[2, 3]]


def test_the_tip_of_a_sharp_body_in_a_volume_is_no_defect():
    ball = np.square(np.indices((16, 40, 40)).T - (8, 20, 20)).sum(axis=-1).T <= 37
    images = [each + 2000.0 * ball for each in noisy_pair(tissue((16, 40, 40)))]
    assert all(map(np.array_equal, pair_without_defects(images), images))


def test_specks_that_move_are_the_specimen_and_so_are_those_that_rest():
    rng, image = np.random.default_rng(0), 400 * texture((96, 96))
    specks = np.zeros(image.shape)
    specks[2::6, 2::6] = rng.uniform(200, 300, (16, 16))
    moved = np.where(np.arange(96)[:, None] < 24, specks, np.roll(specks, 3, axis=1))
    pair = [rng.poisson(image + each) for each in (specks, moved)]
    for each in pair:
        each[41, 41] = 4000
    for mended, each in zip(pair_without_defects(pair), pair, strict=True):
        assert np.argwhere(mended != each).tolist() == [[41, 41]]


@pytest.mark.parametrize("photons", [0.03, 0.1])
def test_the_pulses_of_a_photomultiplier_are_no_defects(photons):
    rng, image = np.random.default_rng(0), np.pad(np.full((40, 40), 4 * photons), 44) + photons / 4
    pair = [rng.gamma(rng.poisson(image) + 1e-9, 100) + rng.normal(50, 3, image.shape) for _ in range(2)]
    assert np.array_equal(pair_without_defects(pair), pair)


def test_single_photons_are_no_defects():
    images = noisy_pair(0.02 * texture((200, 200)))
    assert all(
        map(np.array_equal, pair_without_defects([80 * each for each in images]), 80 * np.array(images))
    )


def test_stuck_pixels_change_neither_the_map_nor_the_doubts_and_keep_their_mass():
    reference, template = noisy_pair(tissue())
    reference[30, 30:32] = template[30, 30:32] = 65535
    result = register(reference, template, preset="track")
    assert abs(result.deformation.displacement[:, 10:-10, 10:-10].T - SHIFT).mean() < 0.2
    assert (result.doubts, result.mismatch_after < 0.05) == ((), True)
    assert result.warped.sum() == pytest.approx((1 - result.mass_outside) * template.sum(), rel=1e-9)
    assert result.warped.max() > 30_000
    assert "2 lone pixel" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["track", "movie"])
def test_a_series_with_stuck_pixels_is_followed(preset):
    shifts, rng = [0, 3, -2, 4, 1, -3], np.random.default_rng(0)
    frames = rng.poisson([np.roll(tissue((96, 96)), (each, -each), (0, 1)) for each in shifts])
    frames[:, 40, 50:52] = frames[:, 70:72, 20:22] = frames[0, 10, 10] = 65535
    result = register_series(frames, 0, preset=preset)
    assert result.converged
    assert not any(frame.doubts for frame in result.frames)
    assert np.asarray(result.shifts) == pytest.approx(np.outer(shifts, [1, -1]), abs=0.25)
