"""A write replaces only an older image of its name, and an open image notices when it is replaced."""

import pickle

import nibabel
import numpy as np
import psutil
import pytest
import zarr

from files.made import along_normal, dicom_slices, noise, wavy
from napari_massreg import InputError
from napari_massreg.io import apply_file, pixels
from napari_massreg.io.formats import open_image, save_image

SUFFIXES = ["nii", "nii.gz", "mha", "mhd", "nrrd", "nhdr", "tif", "ome.tif", "ome.zarr", "npy", "dcm", "png"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def pyramid(path, version, levels=("0", "1")):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for level in levels:
        group.create_array(level, data=noise(6, 7))
    described = {"multiscales": [{"axes": ["y", "x"], "datasets": [{"path": level} for level in levels]}]}
    group.attrs.update(described if version == 2 else {"ome": described})
    return group


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("extra", ["labels/cells/0", "raw", "2", "A/1/0", "notes.txt", "0/notes.txt"])
def test_a_zarr_store_that_holds_more_than_one_image_is_not_replaced(tmp_path, version, extra):
    group = pyramid(store := tmp_path / "a.zarr", version)
    if extra.endswith(".txt"):
        (store / extra).write_text("mine")
    else:
        group.create_array(extra, data=noise(6, 7))
    wavy((6, 7)).save(tmp_path / "a.massreg")
    np.save(tmp_path / "t.npy", noise(6, 7))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{extra.partition('/')[0]}.* would be lost"):
        save_image(store, noise(6, 7))
    with pytest.raises(InputError, match="would be lost"):
        apply_file(tmp_path / "a.massreg", tmp_path / "t.npy", store, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("version", [2, 3])
def test_one_zarr_image_is_replaced_with_all_its_levels(tmp_path, version):
    pyramid(tmp_path / "a.zarr", version, ("s0/image", "s1/image"))
    (tmp_path / "a.zarr" / ".DS_Store").touch()
    zarr.create_array(tmp_path / "b.zarr", data=noise(6, 7), chunks=(2, 2), zarr_format=version)
    for name in ("a.zarr", "b.zarr"):
        np.testing.assert_array_equal(open_image(save_image(tmp_path / name, np.eye(5))), np.eye(5))


def test_overwriting_spares_the_scanners_slices_and_a_strangers_raw_file(tmp_path):
    for name in ("ct", "other"):
        dicom_slices(tmp_path / name, noise(4, 6, 7), along_normal(4))
    wavy((4, 6, 7)).save(tmp_path / "a.massreg")
    (tmp_path / "scan.raw").write_bytes(b"mine")
    before = contents(tmp_path)
    for name in ("other.dcm", "scan.mhd"):
        with pytest.raises(InputError, match="Choose another output"):
            apply_file(tmp_path / "a.massreg", tmp_path / "ct", tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_open_image_holds_no_handle_and_notices_its_replacement(tmp_path, suffix):
    values, like = noise(6, 7) if suffix == "png" else noise(5, 6, 7), None
    if suffix == "dcm":
        dicom_slices(tmp_path / "in", values, along_normal(5))
        like = open_image(tmp_path / "in")
    image = open_image(save_image(tmp_path / f"a.{suffix}", values, like))
    copy, first = pickle.loads(pickle.dumps(image)), image.read()
    held = [file.path for file in psutil.Process().open_files()]
    assert not [path for path in held if path.startswith(str(tmp_path))]
    if image.path.is_dir():
        (image.path / ".DS_Store").touch()
        np.testing.assert_array_equal(image.read(), first)
        (image.path / ".DS_Store").unlink()
    save_image(tmp_path / f"a.{suffix}", values[::-1], like)
    for stale in (image, copy):
        with pytest.raises(InputError, match="has changed since it was opened"):
            stale.read()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_an_image_that_is_kept_in_memory_outlives_its_file(tmp_path, monkeypatch, name):
    stored = nibabel.Nifti1Image(np.arange(60, dtype=np.int16).reshape(3, 4, 5), np.eye(4))
    stored.header.set_slope_inter(100, 7)
    stored.to_filename(path := tmp_path / name)
    image, true = open_image(path), 100 * np.arange(60).reshape(3, 4, 5).T + 7
    with monkeypatch.context() as patch:
        patch.setattr(pixels, "LARGEST_KEPT", 100)
        with pytest.raises(InputError, match="too large to keep"):
            pixels.keep_in_memory([path])
    for _ in range(2):
        pixels.keep_in_memory([path])
        save_image(path, np.asarray(image), image)
        np.testing.assert_array_equal(image, true)
        np.testing.assert_array_equal(open_image(path), true)
