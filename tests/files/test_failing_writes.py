"""Every writer, on a disk that takes only so many bytes."""

import errno
import os
from contextlib import contextmanager

import numpy as np
import pytest

from files.made import along_normal, dicom_slices, noise, wavy
from napari_massreg import InputError
from napari_massreg.io.formats import open_image, save_image
from napari_massreg.io.points import read_points

resource = pytest.importorskip("resource")

VOLUMES = ["nii", "nii.gz", "mha", "mhd", "nrrd", "nhdr", "tif", "ome.tif", "ome.zarr", "npy", "dcm"]
WRITERS = [*VOLUMES, "png", "jpg", "rgb.png", "imagej.tif", "slice.dcm", "massreg", "csv"]


@contextmanager
def files_limited_to(size):
    """A write past the limit comes up short, and the next one fails, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    """Writes version 0 or 1 of a file into the folder "out"."""
    kind, like = request.param, None
    (tmp_path / "out").mkdir()
    path = tmp_path / "out" / f"a.{kind}"
    if kind == "massreg":
        return lambda version: wavy((30, 40), 1 + version).save(path)
    if kind == "csv":
        (tmp_path / "in.csv").write_text("x,y\n" + "1,2\n" * 3000)
        file = read_points(tmp_path / "in.csv", 2)
        return lambda version: file.write(path, file.points + version)
    values = noise(3, 60, 70) if kind in VOLUMES else noise(90, 100, dtype=np.uint8)
    if kind == "rgb.png":
        values = noise(60, 70, 3)
    elif kind.endswith("dcm"):
        volume = values.reshape(-1, *values.shape[-2:])
        dicom_slices(tmp_path / "in", volume, along_normal(len(volume)))
        like = open_image(tmp_path / "in")
    elif kind == "imagej.tif":
        pytest.importorskip("tifffile").imwrite(tmp_path / "in.tif", values, imagej=True)
        like = open_image(tmp_path / "in.tif")
    return lambda version: save_image(path, values + version, like)


def assert_fails_cleanly(write, folder, failure, number):
    before = contents(folder)
    with pytest.raises(OSError, match=os.strerror(number)) as caught, failure:
        write(1)
    assert "\n" not in str(caught.value)
    assert caught.value.filename.startswith(str(folder / "a"))
    assert contents(folder) == before


def test_a_short_write_is_an_error_and_changes_nothing(write, tmp_path):
    write(1)
    size = max(len(data or b"") for data in contents(tmp_path / "out").values())
    write(0)
    for limit in (0, 100, size // 2, max(size - 4096, 1), size - 200, size - 16):
        assert_fails_cleanly(write, tmp_path / "out", files_limited_to(limit), errno.EFBIG)


@pytest.mark.slow
def test_a_disk_that_tells_only_when_it_is_flushed(write, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write(0)
    monkeypatch.setattr(os, "fsync", full)
    assert_fails_cleanly(write, tmp_path / "out", files_limited_to(10**9), errno.ENOSPC)


@pytest.mark.parametrize(("first", "second"), [("t.mhd", "t.nhdr"), ("t.nhdr", "t.mhd")])
def test_one_header_does_not_replace_the_pixels_of_another(tmp_path, first, second):
    image = open_image(save_image(tmp_path / first, noise(6, 7)))
    assert image.files == (tmp_path / first, tmp_path / "t.raw")
    with pytest.raises(InputError, match=f"pixels of {first}"):
        save_image(tmp_path / second, np.zeros((6, 7)))
    np.testing.assert_array_equal(image, noise(6, 7))


def test_a_folder_of_other_files_is_not_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="more than an image"):
        save_image(tmp_path / "a.zarr", noise(6, 7))
    assert (tmp_path / "a.zarr" / "thesis.txt").read_text() == "mine"


def test_a_saved_dicom_series_does_not_replace_the_scanners(tmp_path):
    paths = dicom_slices(tmp_path / "ct", noise(3, 6, 7), along_normal(3))
    with pytest.raises(InputError, match="would replace"):
        save_image(tmp_path / "ct.dcm", noise(3, 6, 7), open_image(tmp_path / "ct"))
    assert set((tmp_path / "ct").iterdir()) == set(paths)
