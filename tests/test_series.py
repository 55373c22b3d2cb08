import json
import shutil
import subprocess
import sys
import tracemalloc
from itertools import islice
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from files.made import blob, drifting
from napari_massreg import InputError
from napari_massreg.registration import register
from napari_massreg.series import frame, iterate_series, open_series, register_series, workers

LOCAL = {
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
}


@pytest.fixture
def solved(monkeypatch):
    """The ``initial`` of every call of the solver."""
    calls, iterate = [], frame.iterate

    def counted(*images, initial, **settings):
        calls.append(initial)
        return iterate(*images, initial=initial, **settings)

    monkeypatch.setattr(frame, "iterate", counted)
    return calls


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, **LOCAL) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    register_series(drifting(3), output=(folder := tmp_path_factory.mktemp("finished")))
    return folder


def unreadable_at(series, bad):
    def read(block, block_id):
        if block_id[0] == bad:
            raise OSError("the disk hiccuped")
        return block

    return da.from_array(series, chunks=(1, -1, -1)).map_blocks(read, meta=series[:0])


def test_frames_start_from_the_neighbour_nearer_the_reference(solved):
    result = register_series(drifting(6), reference=2)
    assert result.converged
    assert [report.started_from for report in result.frames] == [1, None, None, None, 3, 4]
    assert {id(initial) for initial in solved if initial} == {id(result.deformations[n]) for n in (1, 3, 4)}
    assert not result.deformations[2].displacement.any()


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_chain_that_cannot_start_from_scratch_waits_for_its_neighbour(monkeypatch, cluster, on_cluster):
    series, iterate = drifting(7), frame.iterate

    def short_sighted(reference, template, spacing, *, initial, **given):
        is_too_far = initial is None and not np.array_equal(template, series[1])
        limits = {"max_iterations": 1, "levels": 1, "tolerance": 1e-10} if is_too_far else {}
        return iterate(reference, template, spacing, initial=initial, **given, **limits)

    monkeypatch.setattr(frame, "iterate", short_sighted)
    result = register_series(series, chain_length=2, cluster=cluster if on_cluster else None)
    assert result.converged
    assert [report.started_from for report in result.frames] == [None, None, 1, 2, 3, 4, 5]


def test_the_sum_is_as_sharp_as_the_reference_and_keeps_the_total():
    series = drifting(4, reach=3)
    result = register_series(series, reference=-1)
    np.testing.assert_allclose(result.warped.sum(axis=(1, 2)), series.sum(axis=(1, 2)), rtol=1e-12)
    assert result.sum.sum() == pytest.approx(series.sum(), rel=1e-12)
    assert np.abs(result.sum / 4 - series[-1]).max() < 0.15 * np.abs(series.mean(axis=0) - series[-1]).max()


def test_an_image_as_reference_with_spacing_and_options():
    series, reference = drifting(2), blob((20, 24), -1)
    result = register_series(series, reference, (2, 1), lam=3.0)
    alone = register(reference, series[0], (2, 1), lam=3.0)
    np.testing.assert_array_equal(result.warped[0], alone.warped)
    assert result.frames[1].started_from == 0
    assert result.deformations[1].spacing == (2, 1)


def test_volumes():
    series = drifting(3, (8, 10, 12), reach=1)
    result = register_series(series)
    assert result.converged
    assert result.sum.sum() == pytest.approx(series.sum(), rel=1e-12)


def test_bad_frames_lose_no_others():
    series = drifting(6)
    series[2, 3, 3] = np.nan
    result = register_series(unreadable_at(series, 3))
    assert [report.converged for report in result.frames] == [True, True, False, False, True, True]
    assert "NaN" in result.frames[2].message
    assert "hiccuped" in result.frames[3].message
    assert result.frames[4].started_from == 1
    assert not result.converged
    assert result.deformations[2:4] == [None, None]
    assert result.sum.sum() == pytest.approx(series[[0, 1, 4, 5]].sum(), rel=1e-12)


@pytest.mark.parametrize("preset", ["exact", "track"])
def test_a_frame_of_dark_noise_fails_with_the_cause_and_stays_out_of_the_sum(preset):
    series = drifting(4, (40, 44))
    series[2] = np.random.default_rng(0).poisson(5, (40, 44))
    result = register_series(series, preset=preset)
    assert [report.converged for report in result.frames] == [True, True, False, True]
    dark = result.frames[2]
    assert (dark.status, dark.doubts[0].kind, dark.message) == (
        "failed",
        "unrelated",
        f"Failed: {dark.doubts[0]}",
    )
    assert result.frames[3].started_from == 1
    np.testing.assert_allclose(result.sum, result.warped[[0, 1, 3]].sum(axis=0))
    assert not result.warped[2].any()


def test_masked_pixels_have_no_influence_on_any_frame(cluster):
    series, mask = drifting(3), np.indices((20, 24))[0] > 2
    masks = da.from_array(np.stack([mask] * 3), chunks=(1, -1, -1))
    plain = register_series(series, preset="motion", mask=mask, template_mask=mask)
    spoilt = register_series(
        np.where(mask, series, np.nan), preset="motion", template_mask=masks, cluster=cluster
    )
    np.testing.assert_allclose(spoilt.warped, plain.warped, atol=1e-9)
    assert not plain.covered[:, :2].any()


def test_dark_contrast_is_that_of_a_pair():
    series = 240 * np.exp(-(drifting(2) - 20) / 200)
    settings = {"preset": "motion", "contrast": "dark", "offset": 240}
    result = register_series(series, **settings)
    np.testing.assert_array_equal(result.warped, [series[0], register(*series, **settings).warped])


@pytest.mark.slow
def test_a_drift_that_builds_up_to_a_third_of_the_view_is_followed():
    rng, size = np.random.default_rng(0), 72
    specimen = np.exp(12 * ndimage.gaussian_filter(rng.standard_normal((2 * size, 2 * size)), 2.5) / 2)
    shifts = np.linspace(0, 1, 200)[:, None] * [size / 8, size / 3]
    pixels = np.indices((size, size)) + size / 2
    views = [ndimage.map_coordinates(specimen, pixels - shift[:, None, None]) for shift in shifts]
    result = register_series(rng.poisson(200 * np.clip(views, 0, None)), preset="track")
    assert result.converged
    for deformation, covered, shift in zip(result.deformations, result.covered, shifts, strict=True):
        assert covered.mean() == pytest.approx(np.prod(1 - shift / size), abs=0.05)
        assert np.linalg.norm(deformation.displacement[:, covered].T - shift, axis=1).mean() < 0.15


def test_unconverged_frames_stay_out_of_the_sum():
    series = drifting(2, reach=4)
    result = register_series(series, max_iterations=1, levels=1, tolerance=1e-10)
    assert (result.converged, result.frames[1].status) == (False, "max_iterations")
    np.testing.assert_array_equal(result.sum, series[0])


def test_stopping_within_a_frame_leaves_it_unfinished():
    asked = iter([False, True])
    steps = list(iterate_series(drifting(3), stop=lambda: next(asked)))
    assert [step.finished for step in steps] == [1]
    assert [report.status for report in steps[-1].result.frames] == ["converged", "unfinished", "unfinished"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"series": blob((20, 24))}, "must be \\(frames"),
        ({"series": da.zeros((2, 9000, 9000))}, "too large"),
        ({"reference": 3}, "numbered 0 to 2"),
        ({"reference": np.ones((5, 5))}, "reference has shape"),
        ({"reference": np.zeros((20, 24))}, "reference is empty"),
        ({"mu": -1}, "mu"),
        ({"nu": 1}, "no option"),
        ({"initial": None}, "neighbour"),
        ({"chain_length": 0}, "chain length"),
        ({"cluster": 8786}, "address"),
        ({"mask": np.ones((5, 5))}, "mask has shape"),
        ({"template_mask": np.zeros((20, 24))}, "template_mask is empty"),
        ({"landmarks": ([[5, 5]], [[5, 5]]), "preset": "track"}, "in every frame"),
        ({"landmarks": ([[5, 5]], [[[5, 50]]] * 3), "preset": "track"}, "outside the image"),
        ({"landmarks": ([[5, 5]], [[[5, 5]]] * 3)}, "alpha"),
    ],
)
def test_bad_input_is_refused_at_the_call(tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        iterate_series(**{"series": drifting(3), "output": tmp_path / "out"} | arguments)
    assert not (tmp_path / "out").exists()


def test_resuming_redoes_no_finished_frame_and_changes_nothing(tmp_path, solved):
    series = drifting(6)
    plain = register_series(series)
    list(islice(iterate_series(series, output=tmp_path), 4))
    solved.clear()
    steps = list(iterate_series(series, output=tmp_path))
    assert len(solved) == 2
    assert [step.resumed for step in steps] == [True] * 4 + [False] * 2
    assert steps[-1].result.frames == plain.frames
    np.testing.assert_array_equal(steps[-1].result.warped, plain.warped)


def test_a_folder_opens_without_its_input(tmp_path):
    steps = list(islice(iterate_series(drifting(3), output=tmp_path, preset="track"), 2))
    opened = open_series(tmp_path)
    assert opened.frames == steps[-1].result.frames
    assert [report.status for report in opened.frames] == ["converged", "converged", "unfinished"]
    plain = register_series(drifting(3)[:2], preset="track")
    for name in ("warped", "covered", "mass_change"):
        np.testing.assert_array_equal(getattr(opened, name)[:2], getattr(plain, name))


def test_failed_and_damaged_frames_are_done_again(tmp_path, solved):
    series = drifting(5)
    register_series(unreadable_at(series, 1), output=tmp_path)
    damaged = tmp_path / "frames" / "0003.npy"
    damaged.write_bytes(damaged.read_bytes()[:500])
    solved.clear()
    result = register_series(series, output=tmp_path)
    assert len(solved) == 2
    assert result.sum.sum() == pytest.approx(series.sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lam": 1}, "another lam"),
        ({"reference": 1}, "another reference"),
        ({"spacing": (1, 2)}, "another spacing"),
        ({"series": drifting(3, reach=1)}, "frame 1 differs"),
        ({"chain_length": 1}, "another chain_length"),
        ({"mask": np.indices((20, 24))[0]}, "another mask"),
        ({"template_mask": np.indices((20, 24))[0]}, "or its mask"),
    ],
)
def test_another_run_is_refused(finished, change, cause):
    with pytest.raises(InputError, match=cause):
        register_series(**{"series": drifting(3), "output": finished} | change)


def test_overwriting_starts_again(finished, tmp_path, solved):
    folder = shutil.copytree(finished, tmp_path / "out")
    assert register_series(drifting(2), output=folder, lam=1, overwrite=True).converged
    assert (len(solved), len(list(folder.glob("frames/*.json")))) == (1, 2)


@pytest.mark.parametrize("preset", ["exact", pytest.param("movie", marks=pytest.mark.slow)])
def test_a_folder_is_not_overwritten_by_a_run_that_reads_it(tmp_path, preset):
    first = register_series(drifting(3), output=tmp_path / "out", preset=preset)
    kept = np.array(first.warped)
    for inputs in ({"series": first.warped[1:] + 1}, {"series": kept, "template_mask": first.covered}):
        with pytest.raises(InputError, match="overwriting would delete it"):
            register_series(**inputs, output=tmp_path / "out" / ".." / "out", overwrite=True)
    np.testing.assert_array_equal(first.warped, kept)
    assert register_series(first.warped[:2], output=tmp_path / "other", overwrite=True).converged


def test_a_wrong_address_costs_no_results(tmp_path):
    register_series(drifting(2), output=tmp_path)
    with pytest.raises(InputError, match="Cannot reach a dask scheduler"):
        register_series(drifting(2), output=tmp_path, overwrite=True, cluster="pigeon://127.0.0.1")
    assert (tmp_path / "frames" / "0001.json").exists()


def test_state_of_version_1_resumes_and_a_newer_one_is_refused(tmp_path, solved):
    folder = shutil.copytree(Path(__file__).parent / "cli" / "saved" / "series-1", tmp_path / "out")
    series = np.load(folder / "input.npy")
    result = register_series(series, output=folder)
    assert len(solved) == 1
    assert (result.converged, result.frames[2].started_from) == (True, 1)
    state = folder / "series.json"
    state.write_text(json.dumps(json.loads(state.read_text()) | {"version": 3}))
    with pytest.raises(InputError, match="Upgrade"):
        register_series(series, output=folder)


@pytest.mark.slow
@pytest.mark.usefixtures("no_interning")
def test_memory_does_not_grow_with_the_frames(tmp_path):
    image = blob((96, 96))

    def peak(count):
        tracemalloc.start()
        register_series(np.broadcast_to(image, (count, 96, 96)), output=tmp_path / str(count), levels=1).sum  # noqa: B018
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(3)
    assert peak(14) - peak(4) < 3 * image.nbytes


def test_a_cluster_gives_the_plain_result(cluster):
    series = drifting(7)
    plain, lazy = register_series(series, chain_length=3), da.from_array(series, chunks=(1, -1, -1))
    result = register_series(lazy, cluster=cluster.scheduler_address, chain_length=3)
    assert result.converged
    assert [report.started_from for report in result.frames] == [None, None, 1, 2, None, 4, 5]
    for ours, theirs in zip(result.deformations, plain.deformations, strict=True):
        np.testing.assert_allclose(ours.displacement, theirs.displacement, atol=1e-9)
    assert all(worker.state.executed_count for worker in cluster.workers.values())


@pytest.mark.slow
def test_a_bad_frame_on_a_cluster_loses_no_others(cluster, tmp_path):
    with cluster.get_client() as client:
        result = register_series(unreadable_at(drifting(4), 2), cluster=client, output=tmp_path)
        assert client.status == "running"
    assert [report.converged for report in result.frames] == [True, True, False, True]
    assert "hiccuped" in result.frames[2].message


def test_losing_the_cluster_ends_the_run_and_blames_no_frame(cluster, tmp_path):
    with cluster.get_client() as client:
        steps = iterate_series(drifting(4), cluster=client, output=tmp_path)
        list(islice(steps, 2))
    with pytest.raises(ConnectionError, match="resume"):
        list(steps)
    assert register_series(drifting(4), output=tmp_path).converged


def test_a_cluster_without_workers_is_told_of(monkeypatch, caplog):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 0)
    asked = iter([False] * 5 + [True])
    with LocalCluster(n_workers=0, **LOCAL) as empty:
        steps = list(iterate_series(drifting(2), cluster=empty, stop=lambda: next(asked)))
    assert (len(steps), caplog.text.count("has no workers")) == (1, 1)


@pytest.mark.slow
def test_importing_is_light():
    heavy = "dask", "distributed", "napari", "qtpy", "SimpleITK", "nibabel", "pydicom", "zarr", "tifffile"
    modules = "sys, napari_massreg.cli.series, napari_massreg.cli.register"
    code = f"import {modules}; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
