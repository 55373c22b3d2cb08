"""``--channel all`` and ``--channel-axis``."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_massreg import InputError, io, register
from views import stains

SCENE = stains(shape=(40, 44))


def test_all_channels_of_two_files_guide_the_map(massreg):
    for name, image in zip("rt", SCENE.pair, strict=True):
        np.save(f"{name}.npy", np.moveaxis(image, 0, 1))
        tifffile.imwrite(f"{name}.tif", image.astype(np.uint16), imagej=True, metadata={"axes": "CYX"})
    wanted = register(*SCENE.pair, preset="track", channel_axis=0)
    massreg("register r.npy t.npy -o axis --preset track --channel-axis 1 --no-page")
    assert np.allclose(np.load("axis/warped.npy"), np.moveaxis(wanted.warped, 0, 1))
    massreg("register r.tif t.tif -o all --preset track --channel all", page=True)
    assert np.allclose(tifffile.imread("all/warped.tif"), wanted.warped, rtol=1e-5)
    report = json.loads(Path("all/report.json").read_text())
    assert report["keeps_mass"] is wanted.keeps_mass
    assert report["given"]["reading"] == {"channel": "all"}
    assert report["warnings"] == []
    assert Path("all/report.html").exists()


def test_channels_are_resampled_onto_the_reference(tmp_path):
    finer = SCENE.template.repeat(2, axis=1).repeat(2, axis=2) / 4
    for name, image, size in (("r", SCENE.reference, 1.0), ("t", finer, 0.5)):
        metadata = {"axes": "CYX", "unit": "um"}
        options = {"imagej": True, "resolution": (1 / size,) * 2, "metadata": metadata}
        tifffile.imwrite(tmp_path / f"{name}.tif", image.astype(np.float32), **options)
    files = (tmp_path / name for name in ("r.tif", "t.tif", "out"))
    result = io.register_files(*files, preset="track", channel="all", page=False)
    assert result.warped.shape == result.mass_change.shape == (40, 44)
    assert SCENE.error(result) < 0.1


@pytest.mark.parametrize(
    ("template", "settings", "cause"),
    [
        ("r.npy", {"channel_axis": 0, "preset": "exact"}, "takes one density"),
        ("r.npy", {"channel_axis": 0, "channel": 1}, "Give one of them"),
        ("r.npy", {"channel_axis": 0, "axes": "zyx"}, "has no c there"),
        ("r.npy", {"channel_axis": 5}, "only 3 axes"),
        ("two.npy", {"channel_axis": 0}, "channel by channel"),
        ("flat.npy", {"channel_axis": 0}, "leaves none for channels"),
    ],
)
def test_bad_input_is_refused(tmp_path, template, settings, cause):
    for name, image in (("r", SCENE.reference), ("two", SCENE.template[:2]), ("flat", SCENE.template[0])):
        np.save(tmp_path / f"{name}.npy", image)
    with pytest.raises(InputError, match=cause):
        io.register_files(
            tmp_path / "r.npy", tmp_path / template, tmp_path / "out", **{"preset": "track"} | settings
        )


def test_all_channels_of_a_series_guide_its_maps(massreg):
    np.save("s.npy", np.array(SCENE.pair))
    massreg("series s.npy -o out --preset motion --channel-axis 1", page=True)
    wanted = register(*SCENE.pair, preset="motion", channel_axis=0)
    assert np.allclose(np.load("out/warped.npy"), [SCENE.reference, wanted.warped])
    assert np.allclose(np.load("out/sum.npy"), SCENE.reference + wanted.warped)
    assert json.loads(Path("out/report.json").read_text())["warnings"] == []
