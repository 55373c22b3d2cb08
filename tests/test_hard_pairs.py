import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_massreg import register
from pairs import assert_trustworthy, blobs, finest, linear_iterations, smooth_motion, texture

ROWS, COLUMNS = np.indices((64, 64))
ORDINARY = [
    "mni_gm_z100_z103_2d",
    "brainweb_t1_z30_z31_2d",
    "ge_epi_pepolar_2d",
    "itk_ratlung_2d",
    "drosophila_histone_series_2dt",
]


def disc(row, column, radius):
    return np.hypot(ROWS - row, COLUMNS - column) < radius


def line(angle, offset):
    return (abs((ROWS - 32) * np.cos(angle) + (COLUMNS - 32) * np.sin(angle) - offset) < 1) & disc(32, 32, 26)


def points(shift):
    image = np.zeros((64, 64))
    image[tuple(np.random.default_rng(1).integers(8, 50, (2, 7)) + np.reshape(shift, (-1, 1)))] = 1
    return image


def turned(image, degrees, mode="reflect"):
    return image, ndimage.rotate(image.astype(float), degrees, reshape=False, order=1, mode=mode)


GENERATED = {
    "large offset": (disc(26, 26, 11), disc(38, 38, 11)),
    "turned bar": turned((abs(ROWS - 32) < 18) & (abs(COLUMNS - 32) < 7), 35),
    "thin lines": (line(0, 0) | line(1.2, 8), line(0.2, 4) | line(1.4, 4)),
    "thin rings": (disc(32, 32, 19) ^ disc(32, 32, 17), disc(29, 35, 14) ^ disc(29, 35, 12)),
    "at the border": (disc(32, 3, 20), disc(25, 8, 17)),
    "points": (points(0), points((3, 5))),
    "constant": (np.ones((64, 64)), blobs((64, 64), count=2)),
    "unrelated noise": tuple(np.random.default_rng(0).random((2, 64, 64))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERATED)
@pytest.mark.parametrize("order", [1, pytest.param(-1, marks=pytest.mark.slow)], ids=["forward", "reverse"])
def test_generated_pairs(name, order):
    reference, template = GENERATED[name][::order]
    assert_trustworthy(register(reference, template), template)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [32, 34, 37])
def test_objects_on_black_that_enter_and_leave_the_field(seed):
    scene = data.binary_blobs(68, 0.25, volume_fraction=0.25, rng=seed).astype(float)
    reference, template = scene[:-4, 4:], scene[4:, :-4]
    assert_trustworthy(register(reference, template), template)


def test_iterations_hardly_grow_with_a_textured_image():
    def effort(size):
        template, phi = texture((size, size)), np.indices((size, size)) + smooth_motion((size, size), 0.02)
        reference = ndimage.map_coordinates(template, phi, mode="reflect")
        result = register(reference, template)
        assert result.converged
        return linear_iterations(result)

    assert effort(384) <= 2 * effort(96)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["camera", "histology"])
def test_photographs_turned_by_twenty_degrees(name):
    image = data.camera() if name == "camera" else 255 - data.immunohistochemistry().mean(axis=-1)
    reference, template = turned(image, 20)
    assert_trustworthy(register(reference, template), template)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ORDINARY, "fair_hands_2d", "ants_r16_r64_2d"])
@pytest.mark.parametrize("order", [1, -1], ids=["forward", "reverse"])
def test_real_pairs(load_pair, name, order):
    *pair, spacing = load_pair(name)
    reference, template = pair[::order]
    result = register(reference, template, spacing)
    assert_trustworthy(result, template)
    there = np.random.default_rng(0).uniform(0, np.array(reference.shape) - 1, (1000, 2))
    assert abs(result.deformation.to_reference(result.deformation.to_template(there)) - there).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_pairs_reach_the_tightest_tolerance_in_few_iterations(load_pair, name):
    reference, template, spacing = load_pair(name)
    result = register(reference, template, spacing, tolerance=1e-10)
    assert_trustworthy(result, template, 1e-10)
    assert len(finest(result)) <= 16


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fair_mouse_pet_3d", "ge_epi_pepolar_3d"])
def test_real_volumes(load_pair, name):
    reference, template, spacing = load_pair(name)
    assert_trustworthy(register(reference, template, spacing), template)
