"""Parts of an image, read from several threads."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel
import numpy as np
import PIL.Image
import pytest
import tifffile

from files.made import along_normal, dicom_slices, noise
from napari_massreg import InputError
from napari_massreg.io.failures import reading
from napari_massreg.io.formats import open_image, save_image
from napari_massreg.io.geometry import Geometry
from napari_massreg.io.itk_images import quiet

VALUES = noise(3, 5, 6, 7, dtype=np.uint8)


def made(path):
    """An image, and its stored array."""
    if path.name == "zip.tif":
        tifffile.imwrite(path, VALUES, compression="zlib")
    elif path.name == "rgb.nii":
        colours = np.ascontiguousarray(VALUES.T).view([(name, "u1") for name in "RGB"])[..., 0]
        nibabel.Nifti1Image(colours, np.eye(4)).to_filename(path)
        return open_image(path), np.moveaxis(VALUES, 0, -1)
    elif path.name == "a.png":
        first, *others = map(PIL.Image.fromarray, VALUES[0])
        first.save(path, save_all=True, append_images=others)
        return open_image(path), VALUES[0]
    elif path.name == "dicom":
        dicom_slices(path, VALUES.reshape(15, 6, 7), along_normal(5) * 3, RescaleIntercept=0)
    else:
        save_image(path, VALUES)
    return open_image(path), VALUES


@pytest.mark.parametrize(
    "name",
    ["a.nii.gz", "rgb.nii", "a.mha", "a.nhdr", "a.tif", "zip.tif", "a.ome.zarr", "a.npy", "a.png", "dicom"],
)
@pytest.mark.slow
def test_any_part_from_any_thread(tmp_path, name):
    image, values = made(tmp_path / name)
    rng, choices = np.random.default_rng(0), [0, 2, slice(None), slice(1, 3), slice(None, None, 2)]
    indices = [tuple(choices[n] for n in rng.integers(5, size=values.ndim)) for _ in range(16)]
    with ThreadPoolExecutor(4) as pool:
        for index, part in zip(indices, pool.map(image.load, indices), strict=True):
            np.testing.assert_array_equal(part, np.asarray(values[index], image.header.dtype), strict=True)


def test_a_thread_that_reads_hides_no_warning_of_another():
    def read():
        with reading(Path("a")):
            warnings.warn("hidden", stacklevel=1)
            inside.set()
            done.wait(10)

    inside, done = threading.Event(), threading.Event()
    with warnings.catch_warnings(record=True, action="always") as caught, ThreadPoolExecutor() as pool:
        pool.submit(read)
        inside.wait(10)
        warnings.warn("shown", stacklevel=1)
        done.set()
    assert [str(warning.message) for warning in caught] == ["shown"]


def test_standard_error_survives_two_threads(capfd):
    def second():
        with quiet():
            entered.set()
            left.wait(10)

    entered, left = threading.Event(), threading.Event()
    with ThreadPoolExecutor() as pool:
        with quiet():
            pool.submit(second)
            entered.wait(0.1)
        left.set()
    os.write(2, b"still here")
    assert capfd.readouterr().err == "still here"


@pytest.mark.parametrize(
    ("shape", "axes", "read_as"),
    [((6, 7), None, "yx"), ((5, 6, 7), None, "tyx"), ((5, 2, 6, 7), None, "tcyx"), ((7, 6, 2), "xyc", "cyx")],
)
def test_an_array_is_saved_on_a_geometry(tmp_path, shape, axes, read_as):
    geometry, values = Geometry.from_spacing((6, 7), (2, 3), "um"), noise(*shape)
    image = open_image(save_image(tmp_path / "a.tif", values, geometry, axes))
    assert (image.axes, image.geometry.spacing, image.geometry.unit) == (read_as, (2, 3), "µm")
    np.testing.assert_array_equal(image, values.T if axes else values)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("a.tif", np.ones((7, 6)), "its grid has"),
        ("a.png", np.ones((6, 7)), "float64"),
        ("a.png", noise(5, 6, 7), "cannot hold this image"),
        ("a.dcm", noise(6, 7), "cannot hold this image"),
        ("a.xyz", noise(6, 7), "suffix"),
    ],
)
def test_what_cannot_be_saved_is_refused(tmp_path, name, values, cause):
    with pytest.raises(InputError, match=cause):
        save_image(tmp_path / name, values, Geometry.from_spacing((6, 7), (1, 1)))
    assert not list(tmp_path.iterdir())
