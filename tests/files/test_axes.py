"""No axis that a file names is taken for z, and a guess says which flag settles it."""

import json

import numpy as np
import pytest
import tifffile
import zarr

from files.made import noise
from files.microscopes import micro_manager, numbered, numbers, plain_pages, scanimage
from napari_massreg import InputError
from napari_massreg.io.formats import is_plain, open_image

FAST = {"hFastZ.enable": "true", "hStackManager.enable": "true", "hStackManager.stackMode": "'fast'"}
FAST |= {"hStackManager.numSlices": 11, "hStackManager.actualNumSlices": 2, "hStackManager.framesPerSlice": 1}
FLYBACK = FAST | {"hStackManager.numFramesPerVolumeWithFlyback": 3}
SLOW = {"hStackManager.numSlices": 3, "hStackManager.framesPerSlice": 2}
TWO_CHANNELS = {"hChannels.channelSave": "[1;3]"}


@pytest.mark.parametrize(
    ("settings", "pages", "axes", "expected"),
    [
        (FAST | TWO_CHANNELS, 8, "tzcyx", [[[0, 1], [2, 3]], [[4, 5], [6, 7]]]),
        (FLYBACK, 8, "tzyx", [[0, 1], [3, 4], [6, 7]]),
        (FLYBACK, 7, "tzyx", [[0, 1], [3, 4]]),
        (SLOW | {"hScan2D.logAverageFactor": 2}, 3, "zyx", [0, 1, 2]),
        (SLOW, 6, "ztyx", [[0, 1], [2, 3], [4, 5]]),
        (SLOW, 4, "ztyx", [[0, 1], [2, 3]]),
        (SLOW | {"hStackManager.enable": "false"}, 3, "tyx", [0, 1, 2]),
        ({"hStackManager.framesPerSlice": 20, "hScan2D.logFramesPerFile": 3}, 3, "tyx", [0, 1, 2]),
        ({"hStackManager.framesPerSlice": "Inf"} | TWO_CHANNELS, 4, "tcyx", [[0, 1], [2, 3]]),
    ],
)
def test_the_pages_of_scanimage(tmp_path, settings, pages, axes, expected):
    image = open_image(path := scanimage(tmp_path / "a_00001.tif", numbered(pages), settings))
    assert (image.axes, numbers(image), is_plain(path)) == (axes, expected, False)
    assert bool(image.notes) == (pages == 7 or settings == SLOW)


def test_the_sizes_times_and_names_of_scanimage(tmp_path):
    settings = FLYBACK | TWO_CHANNELS | {"hStackManager.zs": "[10 15]"}
    settings |= {"hChannels.channelName": "{'green' 'red' 'far red'}"}
    tags = {"resolution": (5000, 5000), "resolutionunit": "CENTIMETER"}
    header = open_image(scanimage(tmp_path / "a.tif", numbered(12), settings, **tags)).header
    assert (header.geometry.spacing, header.geometry.unit) == (pytest.approx((0.005, 0.002, 0.002)), "mm")
    assert (header.seconds_per_frame, header.channel_names) == (pytest.approx(0.1), ("green", "far red"))


def test_scanimage_that_averaged_across_planes_is_refused_until_told(tmp_path):
    settings = FLYBACK | {"hScan2D.logAverageFactor": 2}
    with pytest.raises(InputError, match="--axes"):
        open_image(path := scanimage(tmp_path / "a.tif", numbered(6), settings))
    assert numbers(open_image(path, "tyx")) == list(range(6))


def test_each_file_of_micro_manager_opens_its_own_position(tmp_path):
    paths = [tmp_path / f"exp_MMStack_Pos{k}.ome.tif" for k in range(3)]
    for position, path in enumerate(paths):
        micro_manager(path, position, 3, numbered(4) + 100 * position)
    image = open_image(paths[1])
    assert (image.axes, numbers(image)) == ("tyx", [100, 101, 102, 103])
    assert numbers(open_image(paths[1], scene=2)) == [200, 201, 202, 203]
    paths[0].unlink(), paths[2].unlink()
    assert numbers(open_image(paths[1])) == [100, 101, 102, 103]


@pytest.mark.parametrize(
    ("stored", "axes", "scenes"),
    [("TEYX", "tcyx", 0), ("THYX", "tcyx", 0), ("TAYX", "tyx", 3), ("TRYX", "tyx", 3), ("CEYX", "cyx", 3)],
)
def test_the_further_axes_of_ome_tiff(tmp_path, stored, axes, scenes):
    values, path = numbered(2, 3), tmp_path / "a.ome.tif"
    tifffile.imwrite(path, values, photometric="minisblack", metadata={"axes": stored})
    image = open_image(path)
    assert (image.axes, len(image.scenes)) == (axes, scenes)
    assert ("--scene" if scenes else "--axes") in image.notes[0]
    np.testing.assert_array_equal(open_image(path, scene=2), values[:, 2] if scenes else values)
    np.testing.assert_array_equal(open_image(path, "tzyx"), values)


def test_each_image_of_an_ome_tiff_has_its_own_size(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for name, size in (("left", 1), ("right", 2)):
            metadata = {"Name": name, "axes": "TYX", "PhysicalSizeX": size, "PhysicalSizeY": size}
            file.write(numbered(2) + 10 * size, metadata=metadata, compression="zlib")
    image = open_image(path, scene="right")
    assert (numbers(image), image.geometry.spacing, image.notes) == ([20, 21], (2, 2), ())


def test_a_stack_without_names_says_that_z_is_a_guess(tmp_path):
    np.save(tmp_path / "a.npy", numbered(5))
    for path in (tmp_path / "a.npy", plain_pages(tmp_path / "a.tif", numbered(5))):
        assert "--axes" in open_image(path).notes[0]
        assert open_image(path, "zyx").notes == ()


def store(path, values, attributes, zarr_format=2, **settings):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format, attributes=attributes)
    group.create_array("0", data=values, **settings)
    return path


def multiscales(version, *axes, **fields):
    axes = {"axes": [*axes, *({"name": name, "type": "space"} for name in "yx")]} if axes else {}
    return {"multiscales": [{"version": version, "datasets": [{"path": "0"}]} | axes | fields]}


@pytest.mark.parametrize(
    ("axis", "axes"),
    [
        ({"name": "wavelength", "type": "spectral"}, "cyx"),
        ({"name": "w", "type": "spectral"}, "cyx"),
        ({"name": "lambda"}, "cyx"),
        ({"name": "angle"}, "yx"),
        ({"name": "p", "type": "position"}, "yx"),
        ({"name": "k", "type": "space"}, "zyx"),
    ],
)
def test_the_further_axes_of_ome_zarr(tmp_path, axis, axes):
    image = open_image(store(tmp_path / "a.zarr", numbered(3), multiscales("0.4", axis)), scene=1)
    assert (image.axes, numbers(image)) == (axes, 1 if axes == "yx" else [0, 1, 2])


def test_ome_zarr_02_has_nested_chunks_without_saying_so(tmp_path):
    values, nested = noise(1, 1, 2, 6, 7), {"name": "v2", "separator": "/"}
    path = store(tmp_path / "a.zarr", values, multiscales("0.2"), chunk_key_encoding=nested)
    stated = json.loads((path / "0/.zarray").read_text())
    del stated["dimension_separator"]
    (path / "0/.zarray").write_text(json.dumps(stated))
    np.testing.assert_array_equal(open_image(path), values)


def test_ome_zarr_06_and_a_later_version(tmp_path):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    systems = [{"name": "atlas", "axes": axes}]
    systems += [{"name": "own", "axes": [{"name": "t", "type": "time", "unit": "second"}, *axes]}]
    steps = [{"type": "scale", "scale": [2, 3, 1, 0.5]}, {"type": "translation", "translation": [0, 9, 8, 7]}]
    sequence = {
        "type": "sequence",
        "transformations": steps,
        "input": {"path": "0"},
        "output": {"name": "own"},
    }
    image = {
        "coordinateSystems": systems,
        "datasets": [{"path": "0", "coordinateTransformations": [sequence]}],
    }
    path = store(
        tmp_path / "a.zarr", numbered(2, 3), {"ome": {"version": "0.6rc0", "multiscales": [image]}}, 3
    )
    header = open_image(path).header
    assert (header.axes, header.seconds_per_frame, header.geometry.unit) == ("tzyx", 2, "µm")
    assert (header.geometry.spacing, header.geometry.origin.tolist()) == ((3, 1, 0.5), [7, 8, 9])
    with pytest.raises(InputError, match=r"OME-Zarr 1\.0"):
        open_image(store(path, numbered(2, 3), {"ome": {"version": "1.0"}}, 3))


def test_the_wells_of_a_plate_are_scenes(tmp_path):
    wells = [{"path": "A/1"}, {"path": "B/2"}]
    plate = zarr.open_group(
        tmp_path / "p.zarr", mode="w", zarr_format=2, attributes={"plate": {"wells": wells}}
    )
    for number, well in enumerate(wells):
        plate.create_group(well["path"], attributes={"well": {"images": [{"path": "0"}]}})
        attributes = multiscales("0.4", {"name": "t", "type": "time"})
        store(tmp_path / "p.zarr" / well["path"] / "0", numbered(2) + 10 * number, attributes)
    assert numbers(open_image(tmp_path / "p.zarr", scene="B/2/0")) == [10, 11]
