"""A folder holds one run, whatever is run into it, killed, or started beside another."""

import json
import os
import random
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from files.made import blob, drifting
from napari_massreg import InputError, io, register_series
from napari_massreg.cli import main
from napari_massreg.core.run_folder import LOCK, owning
from napari_massreg.series import iterate_series

SHAPE = (12, 14)
OUT = Path("out")
RUNS = {
    "pair": "register r.npy t.npy --field-accuracy 1",
    "zarr pair": "register r.npy t.ome.zarr --field-accuracy 1 --mask r.npy",
    "series": "series three.npy",
    "other series": "series two.mhd --axes tyx --fields --field-accuracy 1",
    "epi": "epi r.npy t.npy --direction i --readout-time 0.05 --apply t.npy --apply-direction i-",
    "other epi": "epi t.npy r.npy --direction i",
    "python": None,
}
FOREIGN = ["notes.txt", "warped.txt", ".part-of-mine", "frames/mine.npy", "inputs/r.npy", "report.html"]


@pytest.fixture
def inputs(massreg):
    np.save("r.npy", blob(SHAPE))
    np.save("t.npy", blob(SHAPE, 1))
    np.save("three.npy", drifting(3, SHAPE, 1))
    io.save_image("t.ome.zarr", blob(SHAPE, 0.5))
    io.save_image("two.mhd", drifting(2, SHAPE, 0.5))


def run(name, folder=OUT, overwrite=False):
    """The exit code."""
    if RUNS[name]:
        return main([*RUNS[name].split(), "-o", str(folder), "-q", "--no-page", *["--overwrite"] * overwrite])
    try:
        register_series(drifting(2, SHAPE, 1)[::-1], output=folder, overwrite=overwrite)
    except InputError:
        return 2
    return 0


def held(folder=OUT):
    """The files but the foreign ones, with the bytes of those that hold no time of writing."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {
        name: path.suffix in (".gz", ".massreg") or path.read_bytes()
        for name, path in files.items()
        if name not in FOREIGN
    }


@contextmanager
def at_change(numbers, action):
    """Call ``action`` just before these changes to the folder, counted from 1."""
    changes, is_acting = [], []

    def watched(real):
        def call(*arguments, **keywords):
            if not is_acting and os.path.exists(OUT / LOCK):
                changes.append(real)
                if len(changes) in numbers:
                    is_acting.append(True)
                    action()
                    is_acting.clear()
            return real(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "rmdir", "fsync"):
            patch.setattr(os, name, watched(getattr(os, name)))
        yield


def killed(name, overwrite, number):
    """Leave the folder as it was just before one of a run's changes, as a kill would."""
    with at_change([number], lambda: shutil.copytree(OUT, "copy")):
        run(name, overwrite=overwrite)
    if os.path.exists("copy"):
        shutil.rmtree(OUT)
        os.rename("copy", OUT)


def assert_one_run(whole):
    """The folder is empty, one whole run, or a series that resumes to one."""
    found = held()
    for files in whole.values():  # a report never stands beside another run's outputs, even for a moment
        if "report.json" in files and found.get("report.json") == files["report.json"]:
            assert files.items() <= found.items()
    with owning(OUT):
        pass
    if (found := held()) and found not in whole.values():
        (name,) = (name for name, files in whole.items() if files.get("series.json") == found["series.json"])
        assert found.items() <= whole[name].items()
        assert run(name, shutil.copytree(OUT, Path("resumed"))) == 0
        assert held(Path("resumed")) == whole[name]
        shutil.rmtree("resumed")


def whole_runs(names):
    assert [run(name, Path(name)) for name in names] == [0] * len(names)
    return {name: held(Path(name)) for name in names}


@pytest.fixture
def no_process_lives(monkeypatch):
    monkeypatch.setattr(psutil, "pid_exists", lambda pid: False)


@pytest.mark.parametrize(("seed", "count"), [(0, 8), pytest.param(1, 40, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("inputs", "no_process_lives")
def test_random_commands_with_kills_and_two_at_once(seed, count):
    chance, whole = random.Random(seed), whole_runs(RUNS)
    for name in FOREIGN:
        (OUT / name).parent.mkdir(parents=True, exist_ok=True)
        (OUT / name).write_text("mine")
    for _ in range(count):
        (name, other), overwrite = chance.choices(list(RUNS), k=2), chance.random() < 0.75
        before, beside, moment = held(), [], chance.randint(1, 25)
        if chance.random() < 0.4:
            killed(name, overwrite, moment)
        else:
            with at_change([moment], lambda: beside.append(run(other, overwrite=True))):  # noqa: B023
                code = run(name, overwrite=overwrite)
            assert set(beside) <= {2}
            assert (code, held()) in [(0, whole[name]), *[(2, before)] * (not overwrite)]
        assert_one_run(whole)
        assert [(OUT / name).read_text() for name in FOREIGN] == ["mine"] * len(FOREIGN)


@pytest.mark.slow
@pytest.mark.usefixtures("inputs", "no_process_lives")
def test_a_kill_at_any_moment_of_an_overwrite():
    whole, copies = whole_runs(["other series", "zarr pair"]), []
    shutil.copytree("other series", OUT)
    with at_change(range(999), lambda: copies.append(shutil.copytree(OUT, f"copy{len(copies)}"))):
        run("zarr pair", overwrite=True)
    assert len(copies) > 40
    for copy in copies:
        shutil.rmtree(OUT)
        os.rename(copy, OUT)
        assert_one_run(whole)
        assert held() in whole.values()


@pytest.mark.slow
def test_another_process_owns_the_folder_until_it_is_killed(massreg, inputs):
    code = """
import os, sys
from napari_massreg.cli import main
os.replace = lambda *_: (print(flush=True), sys.stdin.read())
main(sys.argv[1:])
"""
    for words in (RUNS["pair"] + " -o out", "apply out t.npy -o out/mine.npy"):
        command = [sys.executable, "-c", code, *words.split(), "-q"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            if words.startswith("register"):
                assert "in use by another run" in massreg("series three.npy -o out --overwrite", code=2).err
            else:
                assert run("pair", overwrite=True) == 0
            assert list(OUT.glob(".part*"))
            process.kill()
        assert run("pair", overwrite=True) == 0
        assert not list(OUT.glob(".*"))


@pytest.mark.parametrize("release", ["register-1", "series-1", "series-command-1"])
def test_a_releases_folder_is_overwritten_whole(inputs, release):
    shutil.copytree(Path(__file__).parent / "saved" / release, OUT)
    (OUT / ".part-massreg-0123456789ab" / "new").mkdir(parents=True)
    (OUT / "napari.json").write_text('{"version": 1, "looks": {}}')
    theirs = {"input.npy", "s.npy"} & set(os.listdir(OUT))
    assert run("other epi") == 2
    assert run("other epi", overwrite=True) == 0
    files = json.loads((OUT / "report.json").read_text())["files"]
    assert set(os.listdir(OUT)) == {"report.json", *files, *theirs}


def test_overwriting_spares_inputs_and_labels_that_were_added(massreg, inputs):
    run("zarr pair")
    (OUT / "warped.ome.zarr" / "labels").mkdir()
    massreg("series three.npy -o out --overwrite --mask out/covered.ome.zarr")
    assert sorted(path.name for path in OUT.glob("*.zarr")) == ["covered.ome.zarr", "warped.ome.zarr"]


def test_a_series_that_is_corrected_later_goes_with_its_field(massreg, inputs):
    run("other epi")
    massreg("epi --field out --apply r.npy --apply-direction i -o out")
    assert (OUT / "r_corrected.npy").exists()
    run("other epi", overwrite=True)
    assert not (OUT / "r_corrected.npy").exists()


def test_an_unfinished_iterator_gives_way_only_to_its_own_continuation(tmp_path):
    series = drifting(3, SHAPE, 1)
    steps = iterate_series(series, output=tmp_path)
    next(steps)
    with pytest.raises(InputError, match="in use"):
        register_series(series[::-1], output=tmp_path, overwrite=True)
    assert register_series(series, output=tmp_path).converged
    with pytest.raises(InputError, match="taken over"):
        next(steps)
    iterate_series(series, output=tmp_path / "never" / "started")
    assert sorted(os.listdir(tmp_path)) == ["frames", "series.json"]


def test_a_batch_is_one_run_too(massreg, inputs):
    run("python")
    Path("ab.csv").write_text("name,reference,template\na,r.npy,t.npy\nb,t.npy,r.npy\n")
    Path("a.csv").write_text("name,reference,template\na,r.npy,t.npy\n")
    massreg("batch ab.csv -o out", code=2)
    massreg("batch ab.csv -o out --overwrite --field-accuracy 1")
    assert sorted(os.listdir(OUT)) == ["a", "b", "summary.csv"]
    assert run("pair", overwrite=True) == 2
    with owning(OUT):
        assert "in use" in massreg("batch a.csv -o out", code=2).err
    massreg("batch a.csv -o out --overwrite --field-accuracy 1")
    assert sorted(os.listdir(OUT)) == ["a", "summary.csv"]


@pytest.mark.parametrize("preset", ["exact", pytest.param("movie", marks=pytest.mark.slow)])
def test_a_result_notices_that_its_folder_was_overwritten(tmp_path, preset):
    series = drifting(3, (24, 28), 1)
    first = register_series(series, output=tmp_path, preset=preset)
    assert np.asarray(first.warped[1]).any()
    register_series(series[[0, 2, 1]], output=tmp_path, preset=preset, overwrite=True)
    with pytest.raises(InputError, match="has changed since it was opened"):
        np.asarray(first.warped[1])


def test_a_pair_that_a_release_wrote_over_a_series_is_read_as_the_pair(massreg):
    for release in ("series-1", "register-1"):
        shutil.copytree(Path(__file__).parent / "saved" / release, OUT, dirs_exist_ok=True)
    assert massreg("inspect out").out == massreg("inspect out/deformation.massreg").out
