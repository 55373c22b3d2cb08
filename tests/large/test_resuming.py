"""Stopped runs, killed runs and lost workers all end with the arrays of an undisturbed run."""

import os
import signal
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import zarr

from napari_massreg import InputError, Status, iterate, register
from napari_massreg.large import limits, sharing
from napari_massreg.track.blocks.fit import LevelFit
from speckles import rippled

pytestmark = pytest.mark.slow

REFERENCE, TEMPLATE, _ = rippled((200, 230))
LOCAL = {"dashboard_address": None, "threads_per_worker": 1}


@pytest.fixture(scope="module")
def undisturbed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "LIMITS", limits.small())
        return register(REFERENCE, TEMPLATE, preset="track")


def assert_same(result, expected):
    assert np.array_equal(result.deformation.displacement, expected.deformation.displacement)
    for name in ("warped", "difference", "covered", "mass_change", "jacobian"):
        for level, its_level in zip(result.pyramid(name), expected.pyramid(name), strict=True):
            assert np.array_equal(level.compute(), its_level.compute())
    assert (result.status, result.mismatch_after) == (expected.status, expected.mismatch_after)


@pytest.fixture
def fits(monkeypatch):
    """The blocks and the probes that are fitted in this process."""
    fitted, fit = [], LevelFit.__call__
    monkeypatch.setattr(
        LevelFit, "__call__", lambda self, block, check: fitted.append(block) or fit(self, block, check)
    )
    return fitted


def test_a_killed_run_resumes_and_a_finished_one_is_not_repeated(small_blocks, undisturbed, tmp_path, fits):
    script = f"""
import os, pathlib, sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from speckles import rippled
from napari_massreg import iterate
from napari_massreg.large import limits
limits.LIMITS = limits.small()
for step in iterate(*rippled((200, 230))[:2], preset="track", output=sys.argv[1]):
    if len(list(pathlib.Path(sys.argv[1]).glob("*/blocks-0/*.npz"))) == 3:
        os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path], timeout=300, check=False).returncode == 9
    next(tmp_path.glob("*/blocks-0/*.npz")).write_bytes(b"PK")  # as after a power cut
    small_blocks()
    assert_same(register(REFERENCE, TEMPLATE, preset="track", output=tmp_path), undisturbed)
    assert len(fits) == 6 - 2
    assert_same(register(REFERENCE, TEMPLATE, preset="track", output=tmp_path), undisturbed)
    assert len(fits) == 6 - 2

    changed = TEMPLATE.copy()
    changed[150, 200] += 1
    for template, settings in ((changed, {}), (TEMPLATE, {"lam": 1})):
        with pytest.raises(InputError, match="other images or options"):
            register(REFERENCE, template, preset="track", output=tmp_path, **settings)
    assert_same(register(REFERENCE, TEMPLATE, preset="track", output=tmp_path), undisturbed)


def test_a_run_can_be_left_at_any_stage(small_blocks, undisturbed, tmp_path):
    small_blocks()
    stages = [
        lambda: True,
        *(lambda name=name: any(tmp_path.glob(f"*/{name}/*.npz")) for name in ("blocks-0", "warp")),
    ]
    for is_reached in stages:
        steps = iterate(REFERENCE, TEMPLATE, preset="track", output=tmp_path)
        step = next(step for step in steps if is_reached())
        steps.close()
        assert (step.result.status, step.progress < 1) == (Status.UNFINISHED, True)
        assert np.allclose(step.result.warped[:40, :40], step.result.deformation.warp(TEMPLATE)[:40, :40])
    assert "multiscales" not in zarr.open_group(tmp_path / "warped.ome.zarr", mode="r").attrs
    steps = list(iterate(REFERENCE, TEMPLATE, preset="track", output=tmp_path))
    progress = [step.progress for step in steps]
    assert (progress, progress[-2] > 0.9, progress[-1]) == (sorted(progress), True, 1)
    assert_same(steps[-1].result, undisturbed)


def test_a_cluster_that_loses_a_worker_gives_the_same_arrays(small_blocks, undisturbed, tmp_path, fits):
    from distributed import Client, LocalCluster

    small_blocks()
    stored = zarr.create_array(tmp_path / "reference.zarr", data=REFERENCE, chunks=(64, 64))
    with LocalCluster(n_workers=2, **LOCAL) as cluster, Client(cluster, set_as_default=False) as client:
        processes = list(client.run(os.getpid).values())
        for step in iterate(stored, TEMPLATE, preset="track", output=tmp_path / "out", cluster=client):
            if len(processes) == 2 and step.level == 0 and any(tmp_path.glob("out/*/probes-0/*.npz")):
                os.kill(processes.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))
        assert (len(processes), fits) == (1, [])
        assert_same(step.result, undisturbed)


def test_a_cluster_without_workers_can_be_cancelled(small_blocks, tmp_path, caplog):
    from distributed import LocalCluster

    small_blocks()
    with LocalCluster(n_workers=0, processes=False, **LOCAL) as empty:
        steps = iterate(REFERENCE, TEMPLATE, preset="track", output=tmp_path / "out", cluster=empty)
        assert [step.progress for step in islice(steps, 1)] == [0]
        steps.close()
    assert ("has no workers" in caplog.text, list(tmp_path.iterdir())) == (True, [])


def test_workers_that_cannot_see_the_folder_are_told_of(small_blocks, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(sharing._Sees, "__call__", lambda *_: {"sees": False})
    with LocalCluster(n_workers=1, processes=False, **LOCAL) as cluster:
        small = register(REFERENCE[:32, :32], TEMPLATE[:32, :32], preset="track", cluster=cluster)
        assert "cluster was not used" in small.warnings[-1]
        small_blocks()
        with pytest.raises(InputError, match="workers cannot see"):
            register(REFERENCE, TEMPLATE, preset="track", cluster=cluster)
