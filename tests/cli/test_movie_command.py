import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from movie.scenes import small
from napari_massreg import register_series
from napari_massreg.workflows import report
from napari_massreg.workflows.saved import open_saved_series


def save(frames, axes):
    tifffile.imwrite("m.tif", frames, imagej=True, metadata={"axes": axes, "finterval": 0.25})


@pytest.mark.slow
def test_a_movie_gives_a_few_files_and_its_traces(massreg, monkeypatch):
    movie = small()
    both = np.stack([movie.frames, movie.static], 1)
    save(both, "TCYX")
    assert "Agreement between frames 0." in massreg("series m.tif -o out --preset movie").out
    names = "mean.tif movie.blocks report.json series.json sum.tif valid.tif warped.tif"
    assert sorted(path.name for path in Path("out").iterdir()) == names.split()
    result = register_series(both, preset="movie", channel_axis=1)
    for name in ("warped", "mean", "valid"):
        np.testing.assert_allclose(tifffile.imread(f"out/{name}.tif"), getattr(result, name), rtol=1e-6)
    np.testing.assert_array_equal(open_saved_series(Path("out"))[0].warped[3], result.warped[3])
    content = json.loads(Path("out/report.json").read_text())
    assert (content["movie"]["kind"], content["movie"]["score"]["after"]) == ("intensity", result.score[1])
    assert content["frames"][3]["shift"] == result.shifts[3].tolist()

    written = Path("out/warped.tif").stat().st_mtime_ns
    assert "12 finished earlier" in massreg("series m.tif -o out --preset movie").out
    assert Path("out/warped.tif").stat().st_mtime_ns == written

    labels = np.zeros((56, 56), np.uint8)
    labels[20:26, 20:30] = 3
    tifffile.imwrite("labels.tif", labels)
    reads, read = [], report.read_report
    monkeypatch.setattr(report, "read_report", lambda path: reads.append(path) or read(path))
    massreg("measure out labels.tif -o t.csv")
    assert len(reads) < 4  # not once for each frame
    rows = list(csv.DictReader(Path("t.csv").read_text("utf-8-sig").splitlines()))
    means = result.warped[:, 0, 20:26, 20:30].mean(axis=(1, 2))
    expected = {
        "time (s)": np.arange(12) / 4,
        "mean (channel 0)": means,
        "dff (channel 0)": means / np.median(means) - 1,
    }
    for name, values in expected.items():
        np.testing.assert_allclose([float(row[name]) for row in rows], values, atol=1e-4)

    Path("p.csv").write_text("y,x\n20,30\n")
    massreg("apply out/frames/0003.massreg p.csv -o moved.csv")
    moved = np.loadtxt("moved.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_allclose(moved, result.deformations[3].to_reference([[20, 30]])[0], atol=1e-3)


@pytest.mark.slow
def test_the_page_and_the_fields_of_a_movie_whose_other_channel_follows(massreg):
    movie = small()
    save(np.stack([movie.frames, movie.static], 1), "TCYX")
    massreg("series m.tif -o out --preset movie --channel 1 --reference 2 --fields", page=True)
    page = Path("out/report.html").read_text("utf-8")
    assert all(words in page for words in ("Agreement", "Valid region", "Shift", "kept each frame"))
    assert len(list(Path("out/frames").glob("*.nii.gz"))) == 12
    warped = tifffile.imread("out/warped.tif")
    np.testing.assert_allclose(warped[2, 0], movie.frames[2], atol=1e-3)
    np.testing.assert_allclose(warped[:, 1], register_series(movie.static, 2, preset="movie").warped)
    np.testing.assert_allclose(tifffile.imread("out/sum.tif"), warped.sum(axis=0), rtol=1e-5)
