from itertools import product
from pathlib import Path

import pytest

from napari_massreg import InputError
from napari_massreg.workflows.frame_names import grouped


def named(pattern, *values):
    return [Path(pattern.format(*each)) for each in product(*values)]


@pytest.mark.parametrize(
    ("pattern", "channels"),
    [
        ("a_t{:03d}_c{}.tif", (0, 1)),
        ("Series002_t{:02d}_ch{:02d}.tif", (0, 1)),
        ("img_channel{1:03d}_position000_time{0:09d}_z000.tif", (0, 1)),
        ("img_{:09d}_{}_000.tif", ("Cy5", "DAPI")),
        ("run7_w{1}_s1_t{0}.TIF", ("1DAPI", "2GFP")),
        ("C{1}-stack{0:04d}.ome.tif", (1, 2)),
        ("aT{:04d}C{}.png", (1, 2)),
        ("{1}/frame{0}.png", ("green", "red")),
    ],
)
def test_files_that_share_a_time_are_its_channels(pattern, channels):
    paths = named(pattern, (1, 2, 10), channels)
    assert grouped(sorted(paths)).files == [
        [[first], [second]] for first, second in zip(paths[::2], paths[1::2], strict=True)
    ]


def test_planes():
    paths = named("t{}_c{}_z{}.tif", (1, 2), (0, 1), (1, 2, 10))
    assert grouped(sorted(paths)).files[1] == [paths[6:9], paths[9:]]


@pytest.mark.parametrize(
    ("paths", "is_noted"),
    [
        (named("f{}.tif", (1, 2, 3)), False),
        (named("c{}.tif", (1, 2, 3)), False),
        ([Path(f"{n}_at_{7 * n}ms_c1.tif") for n in range(3)], False),
        ([Path("before.tif"), Path("after.tif")], False),
        (named("day{}_t{}.tif", (1, 2), (1, 2, 3)), True),
    ],
)
def test_other_files_are_frames_in_their_order(paths, is_noted):
    found = grouped(paths)
    assert (found.files, bool(found.notes)) == ([[[path]] for path in paths], is_noted)


def test_several_positions_are_refused():
    with pytest.raises(InputError, match="several positions"):
        grouped(named("a_xy{}_t{}.tif", (1, 2), (1, 2, 3)))
