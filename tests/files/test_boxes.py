"""Boxes of large files: each is read by itself, and nothing is decoded twice."""

import gzip
import pickle
import struct
import tracemalloc
import zlib

import dask.array
import nibabel
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr

from files.made import along_normal, dicom_slices, noise
from napari_massreg import InputError
from napari_massreg.io import lazy, pictures, raw, unpacking
from napari_massreg.io.boxes import as_dask, cached, source_of, view_of
from napari_massreg.io.formats import open_image, pyramid_of, save_image
from napari_massreg.io.tiff import reader
from napari_massreg.workflows.inputs import open_input

VOLUME = noise(5, 40, 50, dtype=np.uint8)
COLOURS = noise(40, 50, 3, dtype=np.uint8)
TIFFS = {
    "tiles.tif": (VOLUME, {"tile": (16, 32), "compression": "zlib", "predictor": True}),
    "cubes.tif": (VOLUME, {"tile": (2, 16, 16), "volumetric": True}),
    "strips.tif": (VOLUME.astype(">u2"), {"rowsperstrip": 7, "compression": "lzw", "byteorder": ">"}),
    "jpeg.tif": (COLOURS, {"tile": (16, 16), "compression": "jpeg"}),
    "planar.tif": (
        np.moveaxis(COLOURS, -1, 0),
        {"photometric": "rgb", "planarconfig": "separate", "rowsperstrip": 9, "compression": "zstd"},
    ),
}


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(unpacking, "LARGEST_PACKED", 0)
    monkeypatch.setattr(unpacking, "_BAND_PIXELS", 400)
    monkeypatch.setattr(raw, "_LARGEST_HELD", 0)


def made(path):
    if path.name in TIFFS:
        values, settings = TIFFS[path.name]
        tifffile.imwrite(path, values, **settings)
    elif path.name == "dicom":
        dicom_slices(path, VOLUME, along_normal(5), RescaleIntercept=0)
    elif path.name == "zip.nrrd":
        header = b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 50 40 5\nencoding: gzip\nbyte skip: 3\n\n"
        path.write_bytes(header + gzip.compress(b"abc" + VOLUME.tobytes()))
    else:
        save_image(path, COLOURS if path.suffix == ".png" else VOLUME)
    return path


@pytest.mark.parametrize(
    "name", [*TIFFS, "a.nii.gz", "a.png", "zip.nrrd", pytest.param("dicom", marks=pytest.mark.slow)]
)
def test_any_box_is_that_of_the_whole_image(tmp_path, name, all_are_large):
    image, rng = open_image(made(tmp_path / name)), np.random.default_rng(0)
    values, copy = np.asarray(image), pickle.loads(pickle.dumps(image))
    if image.axes == "zyx":
        np.testing.assert_array_equal(values, VOLUME)
    for _ in range(12):
        starts = rng.integers(values.shape)
        index = tuple(
            int(low)
            if rng.random() < 0.2
            else slice(low, rng.integers(low, size) + 1, rng.choice([1, 1, 19]))
            for low, size in zip(starts, values.shape, strict=True)
        )
        np.testing.assert_array_equal(copy.load(index), values[index], strict=True)


def test_a_box_of_a_tiled_tiff_takes_no_memory_for_the_rest(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2048, 2048), np.uint8), tile=(128, 128), compression="zlib")
    source, box = open_input(tmp_path / "a.tif"), (slice(100, 200), slice(900, 1000))
    source.read(0, box)
    tracemalloc.start()
    assert source.read(0, box).sum() == 100**2
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2048**2 / 10


@pytest.mark.parametrize("has_room", [True, False])
def test_strips_are_decoded_once_if_the_disk_has_room(tmp_path, monkeypatch, all_are_large, has_room):
    def counted(page, index):
        reads.append(index)
        return read_part(page, index)

    reads, read_part = [], reader.read_part
    monkeypatch.setattr(reader, "read_part", counted)
    monkeypatch.setattr(unpacking, "has_room", lambda size: has_room)
    source = open_input(made(tmp_path / "strips.tif"))
    for left in range(0, 50, 10):
        box = slice(2, 3), slice(15, 20), slice(left, left + 10)
        np.testing.assert_array_equal(source.read(0, box)[0], VOLUME[box])
    assert len(reads) == (1 if has_room else 5)


def claiming(path, side):
    """A small file whose header claims ``side``² pixels."""
    if path.suffix == ".png":
        PIL.Image.fromarray(VOLUME[0]).save(path)
        content = path.read_bytes()
        chunk = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
        path.write_bytes(content[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + content[33:])
    elif path.suffix == ".tif":
        tifffile.imwrite(path, VOLUME[0], compression="zlib", metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages.first.tags[tag].overwrite(side)
    elif path.suffix == ".nrrd":
        header = f"NRRD0004\ntype: uint8\ndimension: 2\nsizes: {side} {side}\nencoding: gzip\n\n"
        path.write_bytes(header.encode() + gzip.compress(VOLUME.tobytes()))
    else:
        (header := nibabel.Nifti2Header()).set_data_shape((side, side))
        content = header.binaryblock + VOLUME.tobytes()
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.nrrd", "a.nii", "a.nii.gz"])
def test_a_header_that_claims_more_than_its_file_holds_is_refused_unread(tmp_path, name):
    with pytest.raises(InputError, match="truncated"):
        open_image(claiming(tmp_path / name, 100_000))


def test_a_picture_past_pillows_limit_is_read_if_memory_holds_it(tmp_path, monkeypatch):
    path = made(tmp_path / "a.png")
    monkeypatch.setattr(PIL.Image, "MAX_IMAGE_PIXELS", 100)
    np.testing.assert_array_equal(open_image(path), COLOURS)
    monkeypatch.setattr(pictures, "_COPIES", 10**12)
    with pytest.raises(InputError, match=r"about 6000000\.0 GB of memory"):
        open_image(path).read()


@pytest.mark.parametrize("shape", [(110_000, 110_000), (4100, 4100, 4100)])
def test_the_largest_images_open_and_give_a_box(tmp_path, shape):
    array = zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(128,) * len(shape), dtype="u2")
    box = (slice(4000, 4010),) * len(shape)
    array[box] = 7
    assert (open_input(tmp_path / "a.zarr").read(0, box) == 7).all()


def test_a_pyramid_goes_on_by_skipping_pixels(tmp_path, monkeypatch):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(COLOURS, subifds=1, tile=(16, 16))
        file.write(half := 255 - COLOURS[::2, ::2], subfiletype=1, tile=(16, 16))
    image = open_image(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pyramid_of(image)[1])), half)
    monkeypatch.setattr(lazy, "_COARSEST", (40, 40))
    levels, stored = lazy.lazy_pyramid([image])
    assert stored == 2
    for level, wanted in zip(levels, (COLOURS, half, half[::2, ::2], half[::4, ::4]), strict=True):
        np.testing.assert_array_equal(level[0, :, 0], np.moveaxis(wanted, -1, 0))


def test_a_slice_of_a_lazy_array_reads_only_its_box():
    class Watched:
        shape, dtype = VOLUME.shape, VOLUME.dtype

        def __getitem__(self, box):
            read.append(VOLUME[box].size)
            return VOLUME[box]

    read = []
    array = as_dask(view_of(Watched()), (5, 32, 32))
    assert isinstance(array, dask.array.Array)
    np.testing.assert_array_equal(array[:, 30:35][-2, ..., 10:40], VOLUME[3, 30:35, 10:40])
    assert read == [5 * 30]
    np.testing.assert_array_equal(array[::2, None, [3, 1]], VOLUME[::2, None, [3, 1]])
    assert array.sum().compute() == VOLUME.sum()
    array[0] = 0
    assert not np.asarray(array[0]).any()
    assert source_of(array) is array

    read.clear()
    tiles = cached(view_of(Watched()).transpose([1, 2, 0]), (16, 16, 5))
    for _ in range(2):
        np.testing.assert_array_equal(tiles[10:20, 40:, 1], VOLUME[1, 10:20, 40:])
    assert len(read) == 4
