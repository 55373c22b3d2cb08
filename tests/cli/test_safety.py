"""Nothing is lost: not an input, not an old output, and not the terminal."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import SimpleITK as sitk

from files.made import along_normal, blob, dicom_slices, drifting, oblique, saved, wavy
from napari_massreg.cli import main
from napari_massreg.io import read_deformation
from napari_massreg.series.workers import ClusterQueue

SHAPE = (12, 14)


def contents():
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


@contextmanager
def files_end_at(size):
    """As on a full disk, a write past this size comes up short, and the next one fails."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def assert_fails_cleanly(words, size, capsys):
    before = contents()
    capsys.readouterr()
    with files_end_at(size):
        code = main(f"{words} --overwrite -q".split())
    message = capsys.readouterr().err
    assert (code, len(message.splitlines()), ".part" in message) == (1, 1, False), (size, message)
    assert contents() == before, size


def largest(paths):
    files = [file for path in paths for file in [path, *path.rglob("*")] if file.is_file()]
    return max(file.stat().st_size for file in files)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


WRITTEN = ".npy .nii .nii.gz .mha .mhd .nrrd .nhdr .tif .ome.tif .ome.zarr .png .jpg .dcm .csv"


@pytest.mark.parametrize("suffix", WRITTEN.split())
def test_a_full_disk_costs_apply_no_file(folder, capsys, suffix):
    noise = np.random.default_rng(0).integers(1, 255, (40, 44), np.uint8)
    wavy(noise.shape).save("a.massreg")
    np.save(source := "t.npy", noise)
    if suffix == ".dcm":
        source = dicom_slices(Path("in"), noise[None], along_normal(1))[0]
    elif suffix == ".csv":
        np.savetxt(source := "p.csv", noise[:, :2] / 7, delimiter=",", header="x,y", comments="")
    assert main(f"apply a.massreg {source} -o w{suffix} -q".split()) == 0
    size = largest(Path().glob("w.*"))
    for limit in (0, size // 2, size - 16):  # identifiers and their lengths vary from run to run
        assert_fails_cleanly(f"apply a.massreg {source} -o w{suffix}", limit, capsys)
    assert_fails_cleanly(f"apply a.massreg {source} -o new/folder/w{suffix}", size // 3, capsys)


def test_a_full_disk_costs_register_no_file_whichever_output_meets_it(folder, capsys):
    np.save("r.npy", blob(SHAPE))
    np.save("t.npy", blob(SHAPE, 1))
    words = "register r.npy t.npy -o out --field-accuracy 1 --no-page"
    assert main(words.split()) == 0
    for size in sorted({path.stat().st_size for path in Path("out").iterdir()}):
        assert_fails_cleanly(words, size - 1, capsys)
    assert_fails_cleanly("inspect out -o out", 50, capsys)


@pytest.mark.parametrize("name", ["fsync", "replace"])
@pytest.mark.slow
def test_a_failure_as_outputs_move_in_restores_the_old_ones(massreg, monkeypatch, name):
    np.save("r.npy", blob(SHAPE))
    np.save("t.npy", blob(SHAPE, 1))
    real, calls, failing = getattr(os, name), [], []

    def unreliable(*arguments):
        calls.append(None)
        if len(calls) in failing:
            raise OSError(errno.EIO, "Input/output error")
        return real(*arguments)

    massreg("register r.npy t.npy -o out --field-accuracy 1 --no-page")
    monkeypatch.setattr(os, name, unreliable)
    massreg("register r.npy t.npy -o out --field-accuracy 1 --overwrite")
    before, count = contents(), len(calls)
    for number in (1, count // 2, count - 2, count):
        calls[:], failing[:] = [], [number]
        message = massreg("register t.npy r.npy -o out --field-accuracy 1 --overwrite -q", code=1).err
        assert (len(message.splitlines()), contents()) == (1, before)


def test_a_series_that_meets_a_full_disk_keeps_what_it_has_and_resumes(folder, capsys):
    np.save("s.npy", drifting(4, SHAPE, 1))
    words = "series s.npy -o out --no-page"
    assert main(words.split()) == 0
    whole = contents()
    assert_fails_cleanly(words, 0, capsys)
    for path in Path("out/frames").glob("0003.*"):
        path.unlink()
    for size in (100, Path("out/frames/0002.massreg").stat().st_size - 1):
        before = contents()
        with files_end_at(size):
            assert main([*words.split(), "-q"]) == 1
        assert contents() == before
    Path("out/sum.npy").unlink()
    with files_end_at(Path("out/warped.npy").stat().st_size - 1):
        assert main([*words.split(), "-q"]) == 1
    assert len(capsys.readouterr().err.split("massreg: ")) == 4
    assert not list(Path().rglob(".part*"))
    assert main(words.split()) == 0
    assert contents() == whole


@pytest.mark.parametrize(
    "words",
    [
        "apply a.massreg t.mhd -o t.nhdr",  # whose pixels are in t.raw
        "apply a.massreg other.mhd -o t.nhdr",  # whose header names t.raw
        "apply a.massreg t.mhd -o r.nrrd --reference r.nrrd",
        "apply a.massreg r.nrrd -o t.nhdr --reference other.mhd",
        "apply a.massreg link.nrrd -o r.nrrd",
        "apply field.mhd r.nrrd -o field.nhdr",
        "apply a.massreg p.csv -o p.csv",
        "register r.nrrd r.nrrd -o . --mask jacobian.nrrd",
        "register r.nrrd t.mhd -o . --template-mask warped.nhdr",  # whose pixels are in warped.raw
        "series s.npy -o . --mask sum.npy",
    ],
)
def test_an_input_is_never_replaced(massreg, words):
    image = oblique(blob(SHAPE))
    for name in ("t.mhd", "r.nrrd", "jacobian.nrrd", "warped.nhdr"):
        saved(image, name)
    Path("other.mhd").write_bytes(Path("t.mhd").read_bytes())
    os.link("r.nrrd", "link.nrrd")
    saved(sitk.GetImageFromArray(np.zeros((*SHAPE, 2)), isVector=True), "field.mhd")
    wavy(SHAPE).save("a.massreg")
    Path("p.csv").write_text("x,y\n1,2\n")
    np.save("s.npy", drifting(2, SHAPE))
    np.save("sum.npy", np.ones(SHAPE))
    before = contents()
    assert "is an input" in massreg(words + " --overwrite", code=2).err
    assert contents() == before


def test_overwriting_leaves_no_output_of_the_earlier_run(massreg):
    np.save("r.npy", blob(SHAPE))
    saved(oblique(blob(SHAPE, 1)), "t.mha")
    massreg("register t.mha t.mha -o out --mask r.npy")
    assert Path("out/covered.mha").exists()
    Path("out/mass_change.npy").write_text("mine")
    massreg("register r.npy r.npy -o out --overwrite")
    assert sorted(path.name for path in Path("out").glob("*.[mn][hp]?")) == [
        "jacobian.npy",
        "mass_change.npy",
        "warped.npy",
    ]


def test_too_many_channels_are_refused_by_the_header(massreg):
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group("c.ome.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=(20_000, 1024, 1024), chunks=(1, 1024, 1024), dtype="u1")
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space"} for name in "yx")]
    scale = [{"type": "scale", "scale": [1, 1, 1]}]
    datasets = [{"path": "0", "coordinateTransformations": scale}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    assert "20,000 channel(s)" in massreg("register c.ome.zarr c.ome.zarr -o out", code=2).err
    assert "values" not in massreg("inspect c.ome.zarr").out


def test_ctrl_c_during_start_up_gets_one_line():
    code = """
import sys

class Interrupting:
    def find_spec(self, name, *_):
        if name == "numpy":
            raise KeyboardInterrupt

sys.meta_path.insert(0, Interrupting())
from napari_massreg.cli import main
sys.exit(main(["inspect", "a.tif"]))
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (ended.returncode, len(ended.stderr.splitlines())) == (130, 1), ended.stderr


def test_threads_that_read_fields_leave_standard_error_in_place(tmp_path, capfd):
    field = sitk.GetImageFromArray(np.zeros((*SHAPE, 2)), isVector=True)
    paths = [saved(field, tmp_path / name) for name in ("a.mha", "b.nrrd", "c.nii")]
    with ThreadPoolExecutor(4) as pool:
        assert {each.shape for each in pool.map(read_deformation, paths * 20)} == {SHAPE}
    os.write(2, b"still here")
    assert capfd.readouterr().err == "still here"


@pytest.mark.parametrize(("command", "resumes"), [("register a b", False), ("series a", True)])
def test_ctrl_c_speaks_of_resuming_only_where_that_works(massreg, monkeypatch, command, resumes):
    def interrupted(flags):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"napari_massreg.cli.{command.split()[0]}.run", interrupted)
    assert ("resume" in massreg(command + " -o out", code=130).err) == resumes


def test_a_scheduler_that_is_gone_before_its_client_knows_gets_a_sentence():
    def closed(*_):
        raise OSError("in <TCP (closed) ConnectionPool.ncores>: Stream is closed")

    tasks = ClusterQueue(SimpleNamespace(status="running", nthreads=closed), None)
    with pytest.raises(ConnectionError, match="The connection to the cluster was lost"):
        tasks.capacity  # noqa: B018


def test_a_thin_volume_is_told_of_its_slices(massreg):
    saved(oblique(blob((3, *SHAPE))), "thin.mha")
    assert "a volume of 3 slices" in massreg("register thin.mha thin.mha -o out", code=2).err
