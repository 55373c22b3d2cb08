import numpy as np
import pytest

from files.made import blob, wavy
from napari_massreg import Options, io
from napari_massreg.workflows.aligned import AlignedImage, NoOverlapError
from napari_massreg.workflows.arrays import array_input, geometry_of
from napari_massreg.workflows.pair import ImagePair


class Watched:
    """A lazy array that counts the values that are read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.count = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        self.count += self.array[index].size
        return self.array[index]


def shifted(rows, columns, size=1.0):
    return np.array([[size, 0, rows], [0, size, columns], [0, 0, 1]])


def test_axes_in_any_order_with_a_slice_and_two_axes_of_channels():
    data = np.random.default_rng(0).random((2, 7, 5, 4, 6, 3))
    image = array_input(data, ["c", "x", 3, "t", "y", "c"], "a")
    expected = data[:, :, 3, 2].transpose(0, 3, 2, 1).reshape(6, 6, 7)
    np.testing.assert_array_equal(image.read(2), expected)
    np.testing.assert_array_equal(image.cropped((slice(1, 5), slice(2, 7))).read(2), expected[:, 1:5, 2:])


def test_only_the_box_under_the_grid_is_read_until_the_rest_is_weighed():
    data = Watched(np.random.default_rng(0).random((300, 400)))
    grid, deformation = geometry_of((12, 14), shifted(100, 200)), wavy((12, 14))
    aligned, part = (
        AlignedImage.onto(array_input(data, "yx", "a", np.eye(3)), grid, "r"),
        data.array[100:112, 200:214],
    )
    np.testing.assert_array_equal(aligned.resampled(0, Options())[0], part)
    np.testing.assert_allclose(aligned.warped(0, deformation)[0][0], deformation.warp(part), rtol=1e-9)
    assert data.count < 3 * part.size
    outside = 1 - part.sum() / data.array.sum()
    assert aligned.mass_outside(0, Options()) == pytest.approx(outside, rel=1e-12)
    assert aligned.warped(0, deformation, weigh=True)[1] == pytest.approx(outside, rel=1e-12)


def test_images_that_do_not_meet():
    images = [array_input(blob((12, 14)), "yx", "a", shifted(rows, 0)) for rows in (0, 12)]
    with pytest.raises(NoOverlapError):
        ImagePair(*images, Options())


def test_arrays_and_files_of_a_finer_template_give_the_same_image_with_its_total(tmp_path):
    reference, template = blob((20, 24)), np.kron(blob((20, 24), 1) - 20, np.ones((2, 2)))
    template[0, 0] = -0.01
    for name, values, size in (("r", reference, 1), ("t", template, 0.5)):
        io.save_image(
            tmp_path / f"{name}.ome.tif", values, io.Geometry.from_spacing(values.shape, [size] * 2, "µm")
        )
    io.register_files(tmp_path / "r.ome.tif", tmp_path / "t.ome.tif", tmp_path / "out")
    fixed = array_input(reference, "yx", "r", np.eye(3))
    pair = ImagePair(fixed, array_input(template, "yx", "t", shifted(-0.25, -0.25, 0.5)), Options())
    *_, last = pair.iterate()
    warped = pair.warped(last.result)
    np.testing.assert_allclose(warped, io.open_image(tmp_path / "out" / "warped.ome.tif").read(), atol=1e-6)
    assert warped.sum() == pytest.approx(template.sum(), rel=1e-12)
