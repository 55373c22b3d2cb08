"""Damaged files give a result or an `InputError`, and use little time and memory."""

import contextlib
import gzip
import random
import re
import time
import tracemalloc
import zipfile

import numpy as np
import pytest
import tifffile

from files.made import along_normal, dicom_slices, noise, wavy
from napari_massreg import Deformation, InputError
from napari_massreg.io.formats import open_image, save_image
from napari_massreg.io.geometry import Geometry
from napari_massreg.io.points import read_points

pytestmark = pytest.mark.slow

CASES = 100
MOST_SECONDS, MOST_BYTES = 10, 100_000_000  # far above any sound case: these catch what grows without bound
WORDS = (
    b"0 -1 1 2 3 7 0.5 1e-320 1e308 1e999 nan inf -inf 99999 4294967296 99999999999999999999 none true null "
    b'[] {} "" " ( ) , ; % %d LIST \\u00 \xb5m \xff\xfe \x00 \n \r \t'
).split(b" ")
WORD = re.compile(rb"[-+]?\d[\d.]*|[A-Za-z_]+")
POINTS = [
    b'name,x (mm),y (mm)\r\n"a, b",1.5,2\r\nc,-3,4e1\r\nTotal,1,2\r\n',
    b"# CoordinateSystem = LPS\n1,5;2\n3;4,25\n",
    b"index\n2\n1 2\n3.5 4\n",
    "row\tcol\n1\t2\n".encode("utf-16"),
]
NRRD = (
    b"NRRD0005\ntype: uchar\ndimension: 3\nsizes: 4 3 2\nkinds: space space time\n"
    b"spacings: 1 2 3\naxis mins: 0 0 0\n"
    b'units: "um" "nm" "ms"\nline skip: 0\nbyte skip: 0\nencoding: gzip\n\n'
) + gzip.compress(bytes(24), mtime=0)


def mutated(data, rng, same_length=False):
    for _ in range(rng.choice([1, 1, 2, 4])):
        words, at, kind = list(WORD.finditer(data)), rng.randrange(len(data) + 1), rng.random()
        start, end = rng.choice(words).span() if words and kind < 0.6 else (at, at + rng.choice([1, 2, 4]))
        new = rng.choice(WORDS) if kind < 0.8 else bytes([rng.choice([0, 127, 128, 255, rng.randrange(256)])])
        if same_length:
            new = new.ljust(end - start, new[-1:] if kind > 0.6 else b" ")[: end - start]
        elif rng.random() < 0.05:
            new = (new + data[start : end + 1]) * 3000
        data = data[:start] + new + data[end:]
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.05 else data


def assert_survives(read, write, data, **how):
    write(data)
    read()
    outcomes = set()
    for seed in range(CASES):
        write(mutated(data, random.Random(seed), **how))
        start = time.process_time()
        tracemalloc.start()
        try:
            read()
            outcomes.add("read")
        except InputError as error:
            outcomes.add("refused" if "\n" not in str(error) else f"several lines for seed {seed}")
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < MOST_BYTES, seed
        assert time.process_time() - start < MOST_SECONDS, seed
    assert "refused" in outcomes
    assert outcomes <= {"read", "refused"}


@pytest.mark.parametrize("data", POINTS, ids=["named", "bare", "elastix", "utf-16"])
def test_points(tmp_path, data):
    def read():
        file = read_points(tmp_path / "a.csv", 2)
        assert np.isfinite(file.points).all()
        file.write(tmp_path / "b.csv", file.points)

    assert_survives(read, (tmp_path / "a.csv").write_bytes, data)


@pytest.mark.parametrize("member", [None, "header.json", "u0.npy"])
def test_deformations(tmp_path, member):
    wavy((3, 4)).save(path := tmp_path / "a.massreg")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def write_member(data):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {member: data}).items():
                archive.writestr(name, content)

    def read():
        assert np.isfinite(Deformation.load(path).spacing).all()

    if member:
        assert_survives(read, write_member, members[member])
    else:
        assert_survives(read, path.write_bytes, path.read_bytes(), same_length=True)


@pytest.mark.parametrize(
    "name", ["nrrd", "gz.nrrd", "nhdr", "mha", "nii", "tif", "ome.tif", "ome.zarr", "npy", "dcm"]
)
def test_headers(tmp_path, name):
    path = damaged = tmp_path / f"a.{name}"
    values = noise(2, 3, 4, dtype=np.uint8)
    if name == "gz.nrrd":
        path.write_bytes(NRRD)
    elif name == "tif":
        entries = {
            "axes": "ZYX",
            "unit": "um",
            "yunit": "nm",
            "spacing": 2,
            "finterval": 3,
            "cf": 0,
            "c0": 1,
            "c1": 2,
        }
        tifffile.imwrite(path, values, imagej=True, resolution=(2, 3), metadata=entries | {"xorigin": 5})
    elif name == "dcm":
        fixed = {"SOPInstanceUID": "1.2", "SeriesInstanceUID": "1.3", "SpacingBetweenSlices": 2}
        [path] = [damaged] = dicom_slices(tmp_path, [values], along_normal(1), **fixed)
    else:
        save_image(path, values, None if name == "npy" else Geometry.from_spacing((2, 3, 4), (1, 2, 3), "um"))
    if name == "ome.zarr":
        damaged = path / ".zattrs"

    def read():
        image = open_image(path)
        geometry, seconds = image.geometry, image.header.seconds_per_frame
        assert all(0 < step < np.inf for step in geometry.spacing)
        assert seconds is None or 0 < seconds < np.inf
        assert np.isfinite(np.linalg.inv(geometry.affine)).all()
        assert image.read().shape == (image.header.channels, *geometry.grid)

    is_text = name in ("nrrd", "gz.nrrd", "nhdr", "mha", "ome.zarr")
    assert_survives(read, damaged.write_bytes, damaged.read_bytes(), same_length=not is_text)


@pytest.mark.parametrize(
    "text",
    [
        "x" + " " * 100_000 + "(,y\n1,2\n",
        "1," * 20_000 + "\n" + "1\n" * 20_000,
        "x,y,n\n" + "1,2,sum\n" * 20_000,
    ],
    ids=["long name", "long row", "many totals"],
)
def test_the_time_for_points_does_not_grow_with_the_square_of_the_file(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    start = time.process_time()
    with contextlib.suppress(InputError):
        read_points(tmp_path / "a.csv", 2)
    assert time.process_time() - start < MOST_SECONDS
