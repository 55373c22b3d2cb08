"""A movie in blocks: in a folder, resumed, on a cluster, and longer than its sample."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from movie.scenes import errors, small
from napari_massreg import InputError, register_series
from napari_massreg.series import iterate_series, open_series, save_series
from napari_massreg.series.movie import frames as cutting

MOVIE = small(frames=30, size=40)


@pytest.fixture(scope="module", autouse=True)
def short_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cutting, "_SAMPLE_FRAMES", (8, 16))
        patch.setattr(cutting, "_BLOCK_FRAMES", (4, 8))
        yield


@pytest.fixture(scope="module")
def plain(short_blocks):
    return register_series(MOVIE.frames, preset="movie")


class Flaky:
    shape = MOVIE.frames.shape

    def __getitem__(self, index):
        if index == 15:
            raise OSError("the disk hiccuped")
        return MOVIE.frames[index]


def assert_same(result, expected):
    assert result.frames == expected.frames
    for name in ("warped", "covered", "shifts", "valid", "reference"):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))
    np.testing.assert_allclose(result.mean, expected.mean, rtol=1e-12)


def test_frames_outside_the_sample_are_followed_as_well(plain):
    found, sample = errors(plain, MOVIE.displacement), cutting.sample_numbers(30, 1600)
    assert len(sample) == 16
    assert np.delete(found, sample).mean() < min(0.2, 1.5 * found[sample].mean())


def test_a_run_that_was_stopped_and_torn_resumes_to_the_same_result(plain, tmp_path):
    steps = []
    for step in iterate_series(MOVIE.frames, preset="movie", output=tmp_path, stop=lambda: len(steps) > 10):
        steps.append(step)
    assert [frame.converged for frame in steps[-1].result.frames] == [True] * 16 + [False] * 14
    journal = tmp_path / "movie.blocks"
    journal.write_bytes(journal.read_bytes()[:-100])
    steps = list(iterate_series(MOVIE.frames, preset="movie", output=tmp_path))
    assert [step.resumed for step in steps] == [True] * 8 + [False] * 22
    assert_same(steps[-1].result, plain)
    assert_same(open_series(tmp_path), plain)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "movie.blocks",
        "movie.frames.npy",
        "series.json",
    ]
    np.testing.assert_array_equal(np.load(tmp_path / "movie.frames.npy")[:, 0], plain.warped)
    with pytest.raises(InputError, match="frame 0 differs"):
        register_series(MOVIE.frames + 1, preset="movie", output=tmp_path)


def test_a_frame_that_could_not_be_read_is_made_up_for(plain, tmp_path):
    first = register_series(Flaky(), preset="movie", output=tmp_path)
    assert [frame.message for frame in first.frames if not frame.converged] == [
        "Failed: OSError: the disk hiccuped"
    ]
    second = register_series(MOVIE.frames, preset="movie", output=tmp_path)
    assert second.converged
    np.testing.assert_allclose(second.sum, np.sum(second.warped, axis=0), rtol=1e-5)
    np.testing.assert_allclose(second.shifts, plain.shifts, atol=0.05)


def test_a_saved_result_leaves_nothing_to_solve(plain, tmp_path):
    save_series(plain, tmp_path)
    steps = list(iterate_series(MOVIE.frames, preset="movie", output=tmp_path))
    assert all(step.resumed for step in steps)
    assert_same(steps[-1].result, plain)


def test_stopping_while_it_learns_leaves_nothing(tmp_path):
    seen = []
    steps = iterate_series(
        MOVIE.frames,
        preset="movie",
        output=tmp_path / "out",
        learning=seen.append,
        stop=lambda: len(seen) > 1,
    )
    assert (list(steps), list(tmp_path.iterdir())) == ([], [])


def test_a_folder_of_version_2_opens_and_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "saved/movie-2", tmp_path / "movie")
    frames, result = np.load(folder / "input.npy"), open_series(folder)
    np.testing.assert_allclose(result.shifts, [[-1, 0], [0, 0], [1, 0]], atol=0.1)
    np.testing.assert_allclose(result.warped[0, 3:-3], frames[1, 3:-3], atol=0.1 * frames.max())
    assert all(step.resumed for step in iterate_series(frames, preset="movie", output=folder))


@pytest.mark.slow
def test_a_cluster_gives_the_same_result(plain):
    from distributed import LocalCluster

    local = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "threads_per_worker": 1,
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=2, **local) as cluster:
        assert_same(register_series(MOVIE.frames, preset="movie", cluster=cluster), plain)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_frames(tmp_path, no_interning):
    peaks, frames = [], small(frames=10, size=96).frames
    for repeats in (3, 11):
        movie = np.tile(frames, (repeats, 1, 1))
        tracemalloc.start()
        register_series(movie, preset="movie", output=tmp_path / str(repeats))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.3 * 8 * frames.size * 4
