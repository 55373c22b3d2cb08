"""The microscope makers' formats, HDF5 and BMP."""

import json
import os
import pickle
import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from pylibCZIrw import czi

from files.made import drifting, noise
from files.microscopes import lif
from napari_massreg import InputError, io
from napari_massreg.io.formats import files_of_series, open_image

MICROMETRES = {"x": 0.25e-6, "y": 0.5e-6, "z": 2e-6, "t": 1.5}


def real(name):
    if not (folder := os.environ.get("MASSREG_TEST_DATA")):
        pytest.skip("MASSREG_TEST_DATA is unset")
    return Path(folder) / "files" / name


def write_czi(path, scenes, compression=None):
    """``scenes`` is (scene, t, z, c, y, x)."""
    with czi.create_czi(str(path), compression_options=compression) as file:
        for scene, *plane in np.ndindex(scenes.shape[:4]):
            at = dict(zip("TZC", plane, strict=True))
            file.write(scenes[scene, *plane], location=(100 * scene - 7, 5), plane=at, scene=scene)
        names = dict(enumerate(["DAPI", "EGFP"][: scenes.shape[3]]))
        file.write_metadata(channel_names=names, scale_x=0.25e-6, scale_y=0.5e-6, scale_z=2e-6)
    return path


@pytest.mark.parametrize(
    "compression", [None, "zstd0:ExplicitLevel=1", "zstd1:", "zstd1:PreProcess=HiLoByteUnpack"]
)
def test_czi_as_zeiss_writes_it(tmp_path, compression):
    scenes = noise(2, 3, 4, 2, 6, 7) * 201
    path = write_czi(tmp_path / "a.czi", scenes, compression)
    first, second = open_image(path), open_image(path, scene=1)
    assert (first.axes, first.header.channel_names) == ("tzcyx", ("DAPI", "EGFP"))
    assert (first.geometry.spacing, first.geometry.unit) == (pytest.approx((2, 0.5, 0.25)), "µm")
    assert "--scene" in first.notes[0]
    assert not second.notes
    np.testing.assert_array_equal(first, scenes[0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(second)).read(2, 1), scenes[1, 2, 1])


def test_the_time_stamps_of_a_czi(tmp_path):
    path = write_czi(tmp_path / "a.czi", noise(1, 3, 1, 1, 6, 7))
    stamps, end = struct.pack("<2i3d", 32, 3, 7, 9.5, 12), path.stat().st_size
    entry = struct.pack("<2s10xqi16x8s80s", b"A1", end, 0, b"CZTIMS", b"TimeStamps")
    segments = {b"ZISRAWATTACH": struct.pack("<i12x128s112x", len(stamps), entry) + stamps}
    segments[b"ZISRAWATTDIR"] = struct.pack("<i252x", 1) + entry
    with path.open("r+b") as file:  # Zeiss's library writes no attachments
        file.seek(104)
        file.write(struct.pack("<q", end + 32 + len(segments[b"ZISRAWATTACH"])))
        file.seek(end)
        file.writelines(
            struct.pack("<16s2q", mark, len(body), len(body)) + body for mark, body in segments.items()
        )
    assert open_image(path).header.seconds_per_frame == 2.5


def test_the_tiles_of_a_czi_in_colour_are_joined(tmp_path):
    picture = noise(6, 14, 3, dtype=np.uint8)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for left in (0, 6):
            file.write(picture[:, left : left + 8, ::-1].copy(), location=(left - 3, 9))
    image = open_image(tmp_path / "a.czi")
    assert (image.header.colour, image.geometry.scaled, image.scenes) == (True, False, ())
    np.testing.assert_array_equal(image.read(), np.moveaxis(picture, -1, 0))
    np.testing.assert_array_equal(image.load((1, slice(2, 5), slice(3, None, 2))), picture[2:5, 3::2, 1])


def test_the_images_and_tiles_of_a_lif_are_scenes(tmp_path):
    movie, tiles, section = noise(3, 2, 4, 6, 7), noise(2, 3, 6, 7) + 1, noise(5, 2, 6, 7, dtype=np.uint8)
    stored = {"movie": (movie, "tczyx"), "mosaic": (tiles, "mwyx"), "section": (section, "tczx")}
    path = lif(tmp_path / "a.lif", {name: (*each, MICROMETRES) for name, each in stored.items()})
    image = open_image(path)
    assert image.scenes == ("movie", "mosaic tile 0", "mosaic tile 1", "section")
    assert (image.geometry.spacing, image.header.seconds_per_frame) == (pytest.approx((2, 0.5, 0.25)), 1.5)
    assert image.header.channel_names == ("Green", "Red")
    np.testing.assert_array_equal(image.read(2), movie[2])
    tile, across = open_image(path, scene=2), open_image(path, scene="Section")
    assert tile.axes == "cyx"
    np.testing.assert_array_equal(tile, tiles[1])
    assert (across.axes, across.geometry.spacing) == ("tcyx", pytest.approx((2, 0.25)))
    np.testing.assert_array_equal(across, section)
    with pytest.raises(InputError, match=r"no single scene 4.*3 \(section\)"):
        open_image(path, scene=4)


@pytest.mark.parametrize(
    ("shape", "attributes", "axes"),
    [
        ((5, 6, 7), {}, "tyx"),
        ((5, 6, 7, 3), {}, "tyxc"),
        ((5, 6, 7), {"element_size_um": [2, 0.5, 0.5]}, "zyx"),
        ((5, 6, 7), {"DIMENSION_LABELS": ["channel", "y", "x"]}, "cyx"),
        ((5, 6, 7), {"DIMENSION_LABELS": ["position", "y", "x"]}, "yx"),
        ((5, 6, 7), {"axistags": json.dumps({"axes": [{"key": key} for key in "yxt"]})}, "yxt"),
    ],
)
def test_the_axes_of_hdf5(tmp_path, shape, attributes, axes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a_mean"], file["times"] = np.zeros((6, 7)), np.arange(5)
        file.create_dataset("scan/mov", data=noise(*shape), compression="gzip").attrs.update(attributes)
    image = open_image(tmp_path / "a.h5")
    assert image.axes == axes
    np.testing.assert_array_equal(image, noise(*shape)[0] if axes == "yx" else noise(*shape))
    assert open_image(tmp_path / "a.h5", scene="a_mean").shape == (6, 7)


def made(folder, suffix):
    path, movie = folder / f"a{suffix}", drifting(3).astype(np.uint16)
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["mov"] = movie
    elif suffix == ".lif":
        lif(path, {"movie": (movie, "tyx", MICROMETRES)})
    elif suffix == ".czi":
        write_czi(path, movie[None, :, None, None])
    else:
        path.write_bytes(real("cluster.nd2").read_bytes())
    return path


@pytest.mark.parametrize(
    ("suffix", "package"), [(".h5", "h5py"), (".lif", "liffile"), (".czi", "czifile"), (".nd2", "nd2")]
)
def test_no_handle_stays_and_a_bad_file_or_a_missing_library_is_named(tmp_path, monkeypatch, suffix, package):
    import psutil

    image = open_image(path := made(tmp_path, suffix))
    assert image.read(2).any()
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
    whole = path.read_bytes()
    for content in (whole[: len(whole) * 2 // 3], b"This is no image.\n" * 50):
        path.write_bytes(content)
        with pytest.raises(InputError, match="Cannot read"):
            np.asarray(open_image(path))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"{package}.*pip install"):
        open_image(path)


def test_a_run_on_a_format_that_is_only_read_writes_ome_tiff(tmp_path):
    path = made(tmp_path, ".lif")
    io.register_files(path, path, tmp_path / "o", template_frame=2, preset="track", page=False)
    assert open_image(tmp_path / "o/warped.ome.tif").geometry.spacing == pytest.approx((0.5, 0.25))
    assert io.apply_file(tmp_path / "o", path, tmp_path / "p").path.name == "warped.ome.tif"
    with pytest.raises(InputError, match="LIF is only read"):
        io.apply_file(tmp_path / "o", path, tmp_path / "b.lif")


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 3)])
def test_bmp(tmp_path, shape):
    Image.fromarray(values := noise(*shape, dtype=np.uint8)).save(tmp_path / "a.bmp")
    image = open_image(tmp_path / "a.bmp")
    np.testing.assert_array_equal(image, values)
    with Image.open(io.save_image(tmp_path / "b.bmp", values, image)) as copy:
        assert copy.format == "BMP"
        np.testing.assert_array_equal(copy, values)


def test_a_microscopes_file_beside_its_exported_frames_is_no_frame(tmp_path):
    for name in ("a1.tif", "a2.tif", "a.nd2", "results.h5"):
        (tmp_path / name).touch()
    assert [path.name for path in files_of_series(tmp_path)] == ["a1.tif", "a2.tif"]


@pytest.mark.slow
def test_a_real_nd2_registers_as_a_series(tmp_path):
    image = open_image(path := real("cluster.nd2"))
    assert (image.axes, image.shape, np.asarray(image).sum()) == ("tzcyx", (3, 10, 2, 31, 38), 4_832_891)
    assert image.geometry.spacing == pytest.approx((0.5, 0.1678, 0.1678), rel=1e-3)
    assert image.header.seconds_per_frame == pytest.approx(10.65, abs=0.01)
    result = io.register_series_files(path, tmp_path, preset="track", channel="5-FAM/pH 9.0", page=False)
    warped = open_image(tmp_path / "warped.ome.tif")
    assert result.converged
    assert (warped.shape, warped.header.channel_names) == (image.shape, image.header.channel_names)


@pytest.mark.slow
def test_a_real_lif_of_sections():
    import liffile

    path = real("xz-example.lif")
    movie, volume = open_image(path), open_image(path, scene="xzy")
    assert (movie.scenes, movie.shape) == (("xzt", "xzy", "xz"), (20, 2, 128, 128))
    assert (*movie.geometry.spacing, movie.header.seconds_per_frame) == pytest.approx(
        (0.1403, 0.1403, 0.53), 1e-3
    )
    assert movie.header.channel_names == ("FITC", "TRITC")
    np.testing.assert_array_equal(movie, liffile.imread(path, image=0))
    np.testing.assert_array_equal(volume.read(), liffile.imread(path, image=1).transpose(1, 2, 0, 3))
