"""Which pages of which files are the frames of a series."""

import pickle

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from files.made import blob
from files.microscopes import micro_manager, numbered, plain_pages, scanimage
from napari_massreg import InputError
from napari_massreg.workflows.frame_files import open_frames
from napari_massreg.workflows.inputs import InputImage, ReadOptions, open_input


def frames_of(folder, **how):
    """As (t, c, *grid)."""
    opened = open_frames([folder], ReadOptions(**how))
    if isinstance(opened, InputImage):
        return np.array([opened.read(frame) for frame in range(opened.frames)])
    return np.array([pickle.loads(pickle.dumps(frame)).read(0) for frame in opened])


def jittering(count, seed):
    rng = np.random.default_rng(seed)
    tissue = ndimage.gaussian_filter(rng.random((32, 32)), 2) ** 8
    moved = [np.roll(tissue / tissue.max(), rng.integers(-2, 3, 2), (0, 1)) for _ in range(count)]
    return rng.poisson(50 * np.array(moved)).astype(np.uint16)


@pytest.mark.parametrize("ends", [(8, 16, 24), (8, 16, 19), (8, 9)])
@pytest.mark.parametrize("kind", ["plain", "imagej"])
def test_a_recording_in_parts(tmp_path, kind, ends):
    movie = jittering(ends[-1], ends[-1])
    for number, part in enumerate(np.split(movie, ends[:-1]), 9):
        if kind == "plain":
            plain_pages(tmp_path / f"rec_{number}.tif", part)
        else:
            tifffile.imwrite(tmp_path / f"rec_{number}.tif", part, imagej=True, metadata={"axes": "TYX"})
    np.testing.assert_array_equal(frames_of(tmp_path)[:, 0], movie)
    opened = open_frames([tmp_path], ReadOptions())
    assert [opened.paths(frame)[0].name for frame in (7, 8)] == ["rec_9.tif", "rec_10.tif"]
    assert ("--axes zyx" in opened.names.notes[0]) == (kind == "plain")


def test_volumes_stay_volumes_and_axes_settle_it(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(3):
        plain_pages(tmp_path / f"v{number}.tif", rng.poisson(blob((6, 20, 24), number)).astype(np.uint16))
    assert frames_of(tmp_path).shape == (3, 1, 6, 20, 24)
    assert "--axes" in open_frames([tmp_path], ReadOptions())[0].notes[0]
    assert frames_of(tmp_path, axes="tyx").shape == (18, 1, 20, 24)


@pytest.mark.parametrize(
    ("name", "how"),
    [("t{}", {}), ("a{}", {"axes": "zyx"}), ("a{}", {"axes": "tzyx"}), ("a{}", {"spacing": (2, 1, 1)})],
)
def test_what_else_makes_each_file_a_volume(tmp_path, name, how):
    for number, part in enumerate(np.split(jittering(15, 0), 3)):
        plain_pages(tmp_path / f"{name.format(number)}.tif", part)
    assert frames_of(tmp_path, **how).shape == (3, 1, 5, 32, 32)


@pytest.mark.parametrize(("names", "width"), [(("ch1", "ch2"), 8), (("left", "right"), 8), (("a1", "a2"), 9)])
def test_other_movies_are_not_joined(tmp_path, names, width):
    for name, columns in zip(names, (8, width), strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", numbered(5, shape=(6, columns)), metadata={"axes": "TYX"})
    with pytest.raises(InputError, match=r"does not continue|Give it alone"):
        frames_of(tmp_path)


@pytest.mark.parametrize("ends", [(4, 8, 12), (10, 11, 12), (1, 2, 12)])
def test_a_volume_of_scanimage_may_lie_in_two_files(tmp_path, ends):
    settings = {"hFastZ.enable": "true", "hStackManager.numSlices": 2, "hFastZ.numDiscardFlybackFrames": 1}
    for number, (start, stop) in enumerate(zip((0, *ends), ends, strict=False), 1):
        scanimage(tmp_path / f"a_{number:05d}.tif", numbered(12)[start:stop], settings, start)
    assert frames_of(tmp_path)[..., 0, 0].tolist() == [[0, 1], [3, 4], [6, 7], [9, 10]]


def test_the_files_of_one_set_are_not_repeated(tmp_path):
    for position in range(2):
        micro_manager(tmp_path / f"a_MMStack_Pos{position}.ome.tif", position, 2, numbered(3) + 10 * position)
    assert frames_of(tmp_path, scene=1)[:, 0, 0, 0].tolist() == [10, 11, 12]


@pytest.mark.parametrize("ends", [(13,), (5, 10, 13)])
def test_interleaved_pages(tmp_path, ends):
    for number, part in enumerate(np.split(numbered(13), ends[:-1])):
        plain_pages(tmp_path / f"a{number}.tif", part)
    assert (
        frames_of(tmp_path, interleaved_channels=2)[..., 0, 0].tolist()
        == np.arange(12).reshape(6, 2).tolist()
    )
    found = frames_of(tmp_path, interleaved_channels=2, interleaved_planes=3, plane=1)
    assert found[..., 0, 0].tolist() == [[2, 3], [8, 9]]


@pytest.mark.parametrize("axes", ["YXS", "CYX", "ZYX"])
def test_told_of_time_each_file_with_named_axes_is_one_frame(tmp_path, axes):
    for number in range(2):
        values = np.ones((6, 8, 3) if axes == "YXS" else (5, 6, 8), np.uint8)
        tifffile.imwrite(tmp_path / f"a{number}.tif", values, metadata={"axes": axes})
    assert len(frames_of(tmp_path, axes="tyx")) == 2


def test_pages_that_are_left_out_are_named(tmp_path):
    path = plain_pages(tmp_path / "a.tif", numbered(7))
    (note,) = open_input(path, ReadOptions(interleaved_channels=2)).notes
    assert "last 1 page(s)" in note
