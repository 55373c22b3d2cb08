"""Channels by name, scenes and interleaved pages, through every command that repeats a run."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from files.made import blob, drifting
from files.microscopes import lif, plain_pages, scanimage
from napari_massreg import io

SHAPE = (20, 24)


def shift_in(folder):
    return io.read_deformation(Path(folder) / "deformation.massreg").displacement[1, 10, 12]


def test_a_channel_by_name_or_one_for_each_image(massreg):
    for name, names, shift in (("r", ["DAPI", "FITC"], 0), ("t", ["Cy5", "FITC", "DAPI"], 2)):
        channels = np.float32([blob(SHAPE, shift if each == "DAPI" else -shift) for each in names])
        tifffile.imwrite(f"{name}.ome.tif", channels, metadata={"axes": "CYX", "Channel": {"Name": names}})
    massreg("register r.ome.tif t.ome.tif -o name --preset track --channel dapi")
    massreg("register r.ome.tif t.ome.tif -o like --like name")
    Path("pairs.csv").write_text("name,fixed,moving,channel,moving channel\na,r.ome.tif,t.ome.tif,0,DAPI\n")
    massreg("batch pairs.csv -o batch --preset track")
    np.testing.assert_allclose([shift_in(run) for run in ("name", "like", "batch/a")], 2, atol=0.2)
    assert "0 (DAPI), 1 (FITC)" in massreg("register r.ome.tif t.ome.tif -o o --channel Cy5", code=2).err


def test_two_scenes_of_one_file(massreg):
    scenes = {name: (blob(SHAPE, k).astype(np.uint16), "yx", {}) for k, name in enumerate("abc")}
    lif(Path("a.lif"), scenes)
    assert "2  c" in massreg("inspect a.lif").out
    assert json.loads(massreg("inspect a.lif --scene b --json").out)["scene"] == 1
    massreg("register a.lif a.lif -o o --preset track --scene b --template-scene 2")
    np.testing.assert_allclose(shift_in("o"), 1, atol=0.2)
    massreg("apply o a.lif -o again.npy")  # as the run read it
    np.testing.assert_allclose(np.load("again.npy"), io.open_image("o/warped.ome.tif"), rtol=1e-4)


def test_an_interleaved_recording_in_parts_is_registered_and_measured(massreg):
    movie = np.stack([drifting(3), 2 * drifting(3)], 1).astype(np.uint16)
    Path("rec").mkdir()
    for number, part in enumerate(np.split(movie.reshape(6, *SHAPE), 2)):
        plain_pages(f"rec/a_{number}.tif", part)
    run = massreg("series rec -o o --preset track --interleaved-channels 2 --channel 0")
    assert "one recording of 3 frames" in run.err
    warped = io.open_image("o/warped.tif")
    assert warped.axes == "tcyx"
    np.testing.assert_allclose(warped.read(2)[:, 5:15, 6:18], movie[0, :, 5:15, 6:18], rtol=0.1)
    np.save("labels.npy", (movie[0, 0] > 100).astype(np.uint8))
    assert "no amounts" not in massreg("measure o labels.npy -o t.csv").err


@pytest.mark.parametrize("preset", ["track", pytest.param("movie", marks=pytest.mark.slow)])
def test_two_planes_share_one_map_and_stay_planes(massreg, preset):
    frames = drifting(4, (32, 32))
    movie = (frames[:, None, None] * np.reshape([1, 2, 3, 4], (2, 2, 1, 1))).astype(np.int16)
    settings = {"hFastZ.enable": "true", "hStackManager.numSlices": 2, "hChannels.channelSave": "[1;2]"}
    scanimage("a.tif", movie.reshape(-1, 32, 32), settings)
    assert "--plane" in massreg(f"series a.tif -o o --preset {preset} --reference 0").err
    warped = io.open_image("o/warped.tif")
    assert (warped.axes, warped.shape) == ("tzcyx", movie.shape)
    np.testing.assert_allclose(np.asarray(warped)[3, ..., 8:24, 8:24], movie[0, ..., 8:24, 8:24], rtol=0.1)
