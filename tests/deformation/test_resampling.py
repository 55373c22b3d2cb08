import numpy as np
import pytest
from hypothesis import given

from deformation.plain import half_grid, overlaps, quick, random_affine, seeds, shapes
from napari_massreg import InputError
from napari_massreg.deformation import fraction_outside, resample

HALVING = np.array([[2, 0, 0.5], [0, 2, 0.5], [0, 0, 1]])


@pytest.mark.parametrize(
    ("matrix", "source", "shape"),
    [
        ([[0.9, 0.4, -0.7], [-0.5, 1.6, 0.2], [0, 0, 1]], (6, 7), (5, 4)),
        ([[-0.9, 0.4, 4], [0.5, 1.1, 0.2], [0, 0, 1]], (6, 7), (5, 4)),  # mirrored
        ([[0.7, 0, -1], [0, -1.3, 6], [0, 0, 1]], (6, 7), (9, 4)),  # parallel
        ([[0, 1.4, 0], [0.6, 0, 1], [0, 0, 1]], (6, 7), (9, 4)),  # transposed
        ([[0, 0, 1.2, 0], [0.7, 0, 0, 0.1], [0, -1.1, 0, 2], [0, 0, 0, 1]], (3, 2, 4), (2, 3, 2)),
        ([[1.9, 0.3, 0, 1], [0.2, -0.8, 0.4, 1], [0, 0.3, 2.6, 0], [0, 0, 0, 1]], (4, 3, 4), (2, 1, 2)),
    ],
)
def test_densities_are_integrated_over_the_new_pixels(matrix, source, shape):
    matrix, image = np.array(matrix), np.random.default_rng(0).random(source)
    nodes = half_grid(shape) @ matrix[:-1, :-1].T + matrix[:-1, -1]
    expected = np.abs(overlaps(nodes, source)) @ image.ravel()
    np.testing.assert_allclose(resample(image, matrix, shape), expected.reshape(shape), rtol=0, atol=1e-13)
    assert fraction_outside(-image, matrix, shape) == pytest.approx(1 - expected.sum() / image.sum())


@quick
@given(shapes, seeds)
def test_a_grid_that_covers_the_image_keeps_its_total(source, seed):
    rng, ndim = np.random.default_rng(seed), len(source)
    image, matrix = rng.random(source), random_affine(source, rng)
    if seed % 2:
        matrix = np.diag(matrix.diagonal())
    corners = (half_grid(source).reshape(-1, ndim) - matrix[:-1, -1]) @ np.linalg.inv(matrix[:-1, :-1]).T
    matrix[:-1, -1] += matrix[:-1, :-1] @ corners.min(axis=0)
    shape = np.ptp(corners, axis=0).astype(int) + 2
    resampled = resample(image, matrix, shape)
    assert resampled.sum() == pytest.approx(image.sum(), rel=1e-12)
    assert resampled.min() >= 0
    assert fraction_outside(image, matrix, shape) == 0


def test_a_coarser_grid_sums_densities_and_averages_intensities():
    image = np.random.default_rng(1).random((3, 6, 8))
    binned = image.reshape(3, 3, 2, 4, 2).sum(axis=(2, 4))
    np.testing.assert_allclose(resample(image, HALVING, (3, 4)), binned)
    np.testing.assert_allclose(resample(image, HALVING, (3, 4), "intensity"), binned / 4)


def test_a_finer_grid_interpolates_intensities_and_repeats_labels():
    labels, doubling = np.array([[1, 5], [1, 5]], np.uint8), np.linalg.inv(HALVING)
    assert resample(labels, doubling, (4, 4), "intensity")[1].tolist() == [1, 2, 4, 5]
    repeated = resample(labels, doubling, (4, 5), "labels")
    assert repeated.dtype == np.uint8
    assert repeated[1].tolist() == [1, 1, 5, 5, 0]


@pytest.mark.parametrize("kind", ["density", "intensity", "labels"])
def test_the_same_grid_gives_a_copy(kind):
    image = np.random.default_rng(2).random((3, 4))
    copy = resample(image, np.eye(3), (3, 4), kind)
    np.testing.assert_array_equal(copy, image)
    assert not np.shares_memory(copy, image)


@pytest.mark.parametrize(
    ("array", "matrix", "shape", "message"),
    [
        (np.ones((3, 4)), np.eye(3), (3, 0), "positive whole numbers"),
        (np.ones((3, 4)), np.eye(3), (3, 4.5), "positive whole numbers"),
        (np.ones((3, 4)), np.eye(4), (3, 4), "homogeneous"),
        (np.ones((3, 4)), np.eye(4), (3, 4, 5), "at least 3 axes"),
    ],
)
def test_bad_input_is_refused(array, matrix, shape, message):
    with pytest.raises(InputError, match=message):
        resample(array, matrix, shape)
