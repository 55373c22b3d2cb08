"""Damaged state and reports give a result or one line, in bounded memory."""

import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from files.made import drifting
from napari_massreg import InputError, io
from napari_massreg.series import frame, iterate_series, open_series, workers
from napari_massreg.workflows.saved import open_saved_series

pytestmark = pytest.mark.slow

ODD = [None, True, -1, 0, 7, 10**30, 10**400, 1e308, float("nan"), float("inf"), "", "x", "converged", [], {}]
ODD += [[0], [[]], [10**9] * 3, [3, -8, 9], ["a", "b"], {"a": 1}]


def places(value, path=()):
    yield path
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, item in items:
        yield from places(item, (*path, key))


def damage(path, rng):
    data = bytearray(path.read_bytes())
    if path.suffix == ".json" and rng.random() < 0.8:
        root = [json.loads(data)]
        spots = list(places(root))[1:]
        *parents, key = spots[rng.integers(len(spots))]
        holder = root
        for parent in parents:
            holder = holder[parent]
        holder[key] = ODD[rng.integers(len(ODD))]
        if parents and rng.random() < 0.2:
            del holder[key]
        data = json.dumps(root[0]).encode()
    elif (way := rng.integers(3)) == 0:
        data = data[: rng.integers(len(data))]
    elif way == 1:
        data[rng.integers(min(len(data), 128))] = rng.integers(256)
    else:
        data = b"[" * 100_000
    path.write_bytes(data)


def survives(folder, names, rounds, *actions):
    """Damage one of the files at a time. Returns how often the actions gave a result, and an error."""
    rng, ends = np.random.default_rng(0), []
    shutil.copytree(folder, "whole")
    tracemalloc.start()
    for _ in range(rounds):
        shutil.rmtree(folder)
        shutil.copytree("whole", folder)
        damage(Path(folder, rng.choice(names)), rng)
        for action in actions:
            try:
                action()
                ends.append(True)
            except InputError as error:
                ends.append(False)
                assert len(str(error).splitlines()) == 1  # noqa: PT017
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    return ends.count(True), ends.count(False)


def test_the_state_of_a_series(massreg, monkeypatch):
    np.save("s.npy", series := drifting(2, (8, 9), 1))
    massreg("series s.npy -o out")
    monkeypatch.setattr(workers, "register_frame", lambda *given: frame.unmoved(*given[:3]))

    def resume():
        *_, last = iterate_series(series, output="out")
        assert last.result.sum.shape == (8, 9)

    names = ["series.json", "series.json", "frames/0001.json", "frames/0001.npy", "frames/0001.massreg"]
    results, errors = survives("out", names, 250, lambda: open_series("out").sum, resume)
    assert min(results, errors) > 50


def test_the_report_of_a_pair(massreg):
    for name, values in zip("rt", drifting(2, (8, 9), 1), strict=True):
        io.save_image(f"{name}.mha", values, io.Geometry.from_spacing((8, 9), (1, 2), "mm", (0, name == "t")))
    Path("p.csv").write_text("x (mm),y (mm)\n4,4\n")
    massreg("register r.mha t.mha -o out --field-accuracy 1")
    report = json.loads(Path("out/report.json").read_text())
    Path("out/report.json").write_text(
        json.dumps(report | {"history": [], "reference": {"grid_in_itk": report["grid"]}})
    )
    actions = [
        lambda name=name, to=to: io.apply_file("out", name, to, overwrite=True)
        for name, to in (("t.mha", "w.mha"), ("p.csv", "q.csv"))
    ]
    assert min(survives("out", ["report.json"], 250, *actions)) > 0


def test_the_report_of_a_series(massreg):
    np.save("s.npy", series := drifting(2, (8, 9), 1))
    np.save("t.npy", series[1])
    massreg("series s.npy -o out --fields --field-accuracy 1")
    actions = [
        lambda: io.apply_file("out/frames/0001.massreg", "t.npy", "w.npy", overwrite=True),
        lambda: open_saved_series(Path("out")),
        lambda: io.register_series_files("s.npy", "out"),
    ]
    assert min(survives("out", ["report.json"], 50, *actions)) > 0
