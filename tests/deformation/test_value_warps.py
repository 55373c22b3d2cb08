import dask.array
import numpy as np
import pytest
from hypothesis import given
from scipy.ndimage import map_coordinates

from deformation.plain import quick, seeds, smooth_faces, smooth_maps
from napari_massreg.deformation import Deformation, from_faces

KINDS = ["density", "intensity", "labels"]
SHAPE = (9, 8)
BENT = from_faces(smooth_faces(SHAPE, np.random.default_rng(0), 2), None)
IMAGE = np.random.default_rng(1).integers(100, size=SHAPE).astype(float)


@quick
@given(smooth_maps(), seeds)
def test_values_are_sampled_where_the_pixel_centres_land(deformation, seed):
    image = np.random.default_rng(seed).normal(size=deformation.shape)
    landed = np.indices(deformation.shape) + deformation.displacement
    for kind, order in (("intensity", 1), ("labels", 0)):
        expected = map_coordinates(image, landed, order=order, mode="nearest")
        np.testing.assert_allclose(deformation.warp(image, kind), expected, rtol=0, atol=1e-12)


@quick
@given(smooth_maps(affine=True), seeds)
def test_intensities_keep_each_channels_range(deformation, seed):
    image = np.random.default_rng(seed).choice([0.1, 0.7], size=deformation.shape)
    channels = np.stack([image, -1e30 * image])
    for before, after in zip(channels, deformation.warp(channels, "intensity"), strict=True):
        assert before.min() <= after.min() <= after.max() <= before.max()


@quick
@given(smooth_maps(affine=True), seeds)
def test_labels_invent_no_value(deformation, seed):
    values = np.array([3, 2**63 + 1, 2**64 - 1], dtype=np.uint64)  # float64 cannot hold the large ones
    labels = np.random.default_rng(seed).choice(values, size=deformation.shape)
    warped = deformation.warp(labels, "labels")
    assert warped.dtype == labels.dtype
    assert set(warped.flat) <= set(labels.flat)


@pytest.mark.parametrize("kind", ["intensity", "labels"])
def test_beyond_the_template_lies_its_background(kind):
    shift = Deformation.from_displacement(np.full((2, 3, 3), 1))
    assert shift.warp(np.arange(9).reshape(3, 3), kind).tolist() == [[4, 5, 0], [7, 8, 0], [0, 0, 0]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("code", "?bBhHiIqQefdg")
@pytest.mark.parametrize("order", "<>")
def test_every_real_dtype(kind, code, order):
    image = IMAGE.astype(np.dtype(code).newbyteorder(order))
    warped = BENT.warp(image, kind)
    assert warped.dtype == (image.dtype if kind == "labels" else np.float64)
    np.testing.assert_array_equal(warped, BENT.warp(image.astype(float), kind))


@pytest.mark.parametrize("kind", KINDS)
def test_every_layout_gives_the_same_and_is_left_alone(kind, tmp_path):
    np.save(tmp_path / "image.npy", IMAGE)
    layouts = [
        IMAGE.copy(),
        np.asfortranarray(IMAGE),
        IMAGE[::-1].copy()[::-1],
        IMAGE.repeat(2, axis=1)[:, ::2],
        np.frombuffer(b"\0" + IMAGE.tobytes(), offset=1).reshape(SHAPE),  # read-only and unaligned
        np.load(tmp_path / "image.npy", mmap_mode="r"),
        dask.array.from_array(IMAGE, chunks=4),
        IMAGE.tolist(),
    ]
    expected = BENT.warp(IMAGE.copy(), kind)
    for image in layouts:
        np.testing.assert_array_equal(BENT.warp(image, kind), expected)
        np.testing.assert_array_equal(image, IMAGE)


@pytest.mark.parametrize("kind", KINDS)
def test_leading_axes_are_channels(kind):
    stack = np.random.default_rng(2).random((2, 3, *SHAPE))
    warped = BENT.warp(stack, kind)
    assert warped.shape == stack.shape
    np.testing.assert_array_equal(warped[1, 2], BENT.warp(stack[1, 2], kind))
    assert BENT.warp(stack[:0], kind).shape == (0, 3, *SHAPE)
