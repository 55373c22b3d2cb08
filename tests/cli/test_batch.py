"""``massreg batch``."""

import csv
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_massreg.workflows.batch import run
from napari_massreg.workflows.batch.folders import folder_names
from napari_massreg.workflows.batch.table import TableRow, read_table


def tissue(seed, shift=0.0):
    ground = ndimage.gaussian_filter(np.random.default_rng(seed).random((40, 44)) ** 6, 1.5)
    y, x = np.indices(ground.shape)
    bump = shift * np.sin(np.pi * (y + 0.5) / 40) * np.sin(np.pi * (x + 0.5) / 44)
    return (
        1000
        * ndimage.map_coordinates(ground, [y, x + bump], mode="nearest")
        * (1 + np.gradient(bump, axis=1))
    )


def summary(folder="out"):
    with open(f"{folder}/summary.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def stamps():
    return {path: path.stat().st_ino for path in Path("out").glob("*/*")}


@pytest.fixture
def images(massreg):
    np.save("r.npy", tissue(0))
    np.save("a.npy", tissue(0, 1))
    np.save("b.npy", tissue(0, -1))
    Path("p.csv").write_text("reference,template,lam\nr.npy,a.npy,\nr.npy,b.npy,2\n")


@pytest.fixture
def solved(monkeypatch):
    calls, register = [], run.register
    monkeypatch.setattr(run, "register", lambda *given, **named: calls.append(1) or register(*given, **named))
    return calls


@pytest.mark.slow
def test_twenty_pairs_with_a_missing_file_and_an_unrelated_pair(massreg, solved):
    Path("data").mkdir()
    for n in range(20):
        np.save(f"data/r{n}.npy", tissue(n))
        np.save(f"data/t{n}.npy", tissue(99 if n == 13 else n, 1))
    Path("data/t7.npy").rename("t7.npy")
    rows = [f"r{n}.npy;t{n}.npy;={n}+1" for n in range(20)]
    Path("data/pairs.csv").write_text("\n".join(["Reference;Template;Animal", *rows]))
    command = "batch data/pairs.csv -o out --preset track"

    said = massreg(command, code=3, page=True).err
    assert "Pairs: 1 failed, 1 doubtful, 18 fine." in said
    missing, unrelated, *rest = summary()
    assert (missing["name"], missing["verdict"], missing["mismatch_after"]) == ("t7", "failed", "")
    assert "t7.npy: No such file" in missing["remark"]
    assert (unrelated["name"], unrelated["verdict"], unrelated["Animal"]) == ("t13", "doubtful", "'=13+1")
    assert "share no structure" in unrelated["remark"]
    assert [row["name"] for row in rest] == [f"t{n}" for n in range(20) if n not in (7, 13)]
    assert all(float(row["mismatch_after"]) < float(row["mismatch_before"]) / 2 for row in rest)
    links = re.findall('href="(.*?)"', Path("out/summary.html").read_text("utf-8"))
    assert links == [f"{row['name']}/report.html" for row in (unrelated, *rest)]
    assert all(Path("out", link).is_file() for link in links)

    before = stamps()
    Path("t7.npy").rename("data/t7.npy")
    assert "1 doubtful, 19 fine (19 finished earlier)" in massreg(command, page=True).out
    assert len(solved) == 20
    assert stamps().items() > before.items()


@pytest.mark.usefixtures("images")
def test_a_row_is_what_register_writes_and_its_cells_win_over_flags(massreg):
    np.save("m.npy", np.indices((40, 44))[1] > 5)
    Path("p.csv").write_text("name,reference,template,λ,mask,spacing\nx,r.npy,a.npy,2,m.npy,2 1\n", "utf-8")
    massreg("batch p.csv -o out --lam 7 --preset track")
    massreg("register r.npy a.npy -o one --lam 2 --preset track --mask m.npy --spacing 2 1")
    row, one = (json.loads(Path(folder, "report.json").read_text()) for folder in ("out/x", "one"))
    del row["batch_digest"]
    assert row == one
    np.testing.assert_array_equal(np.load("out/x/warped.npy"), np.load("one/warped.npy"))


@pytest.mark.usefixtures("images")
def test_an_interrupted_batch_resumes_even_after_it_was_moved(massreg, monkeypatch, solved):
    with monkeypatch.context() as patch:
        register = run.register

        def interrupted(*given, **named):
            if solved:
                raise KeyboardInterrupt
            return register(*given, **named)

        patch.setattr(run, "register", interrupted)
        massreg("batch p.csv -o out", code=130)
    assert {row["name"]: row["verdict"] for row in summary()} == {"a": "fine", "b": "unfinished"}
    Path("moved").mkdir()
    for name in ("r.npy", "a.npy", "b.npy", "p.csv", "out"):
        shutil.move(name, "moved")
    assert "(1 finished earlier)" in massreg("batch moved/p.csv -o moved/out").out
    assert len(solved) == 2


@pytest.mark.usefixtures("images")
def test_a_changed_row_is_neither_taken_for_done_nor_replaced_unasked(massreg, solved):
    massreg("batch p.csv -o out")
    before = stamps()
    assert "Row 2 (a): out/a holds a run on other" in massreg("batch p.csv -o out --lam 2", code=3).err
    np.save("b.npy", tissue(0, 0.5))
    assert "Row 3 (b): out/b holds a run on other" in massreg("batch p.csv -o out", code=3).err
    assert stamps() == before
    massreg("batch p.csv -o out --overwrite")
    Path("out/a/warped.npy").unlink()
    massreg("batch p.csv -o out")
    assert Path("out/a/warped.npy").exists()
    assert len(solved) == 5


@pytest.mark.usefixtures("images")
def test_a_bad_row_costs_no_other(massreg):
    Path("broken.npy").write_bytes(b"\x93NUMPY")
    faults = {
        "r.npy,broken.npy,": "broken.npy",
        "r.npy,,": "no template",
        "r.npy,a.npy,-1": "at least 0",
        "r.npy,a.npy,soft": "plain number",
        'r.npy,a.npy,"1,500"': "fraction or thousands",
        "r.npy,a.npy,1,5": "more cells",
    }
    Path("p.csv").write_text("\n".join(["reference,template,lam", *faults, "r.npy,b.npy,", "7 pairs"]))
    assert "Row 9 of p.csv names no image" in massreg("batch p.csv -o out", code=3).err
    *failed, last = summary()
    assert all(cause in row["remark"] for cause, row in zip(faults.values(), failed, strict=True))
    assert sorted(os.listdir("out")) == [last["name"], "summary.csv"]


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("table", "flags", "cause"),
    [
        ("r.npy,a.npy", "-o out", "no row names the columns"),
        ("reference,template", "-o out", "no pairs"),
        ("fixed,reference,moving\nr.npy,r.npy,a.npy", "-o out", "several columns for reference"),
        ("reference,template\nr.npy,a.npy", "-o out --lam -1", "at least 0"),
        ("reference,template\nr.npy,a.npy", "-o . --overwrite", "is an input"),
        ("reference,template\nr.npy,a.npy", "-o out --cluster pigeon://127.0.0.1", "Cannot reach"),
    ],
)
def test_a_fault_of_the_whole_batch_writes_nothing(massreg, table, flags, cause):
    Path("summary.csv").write_text(table)
    before = sorted(os.listdir())
    assert cause in massreg(f"batch summary.csv {flags}", code=2).err
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("reference,template,lam,polish\nd/r.npy,d/µ ü.npy,0.5,yes\n", "utf-8"),
        (
            "sep=;\r\nMice;;;\r\n\r\nFixed image;Moving image;Lambda;Polish\r\n"
            "d\\r.npy;d\\µ ü.npy;0,5;WAHR\r\n;;;",
            "cp1252",
        ),
        (
            "\tTemplate file\tREFERENCE\tλ\t--polish\tfloor\n"
            '1\t d/µ ü.npy \t"""d/r.npy"""\t5E-01\tTRUE\tNA\r',
            "utf-16",
        ),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "d").mkdir()
    paths = [tmp_path / "d" / name for name in ("r.npy", "µ ü.npy")]
    for path in paths:
        path.touch()
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    (row,), warnings = read_table(tmp_path / "p.csv")
    files = row.files(None, None)
    assert ([files.reference, files.template], warnings) == (paths, [])
    assert row.settings() == {"lam": 0.5, "polish": True}


def test_a_misspelt_option_is_pointed_out(tmp_path):
    (tmp_path / "p.csv").write_text("reference,template,lamda\nr.npy,t.npy,1")
    assert "meant to be 'lambda'" in read_table(tmp_path / "p.csv")[1][0]


def names(*cells):
    return folder_names([TableRow(number, each, {}, Path(), ",") for number, each in enumerate(cells)])


def test_folders_are_named_by_what_tells_their_rows_apart():
    pairs = [
        ("r.tif", "a.ome.tif"),
        ("1/r.nii", "1/t.nii.gz"),
        ("2/r.nii", "2/t.nii.gz"),
        ("x.png", "b.png"),
        ("y.png", "b.png"),
    ]
    found = names(*({"reference": reference, "template": template} for reference, template in pairs))
    assert found == ["a", "1_t", "2_t", "b_to_x", "b_to_y"]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(
        st.sampled_from(["a", "A", "a-2", "..", "../a", "/", "summary.csv", "NUL"])
        | st.text("aAß-2_./\\: <é\0"),
        max_size=8,
    )
)
def test_any_names_give_distinct_folders_inside_the_output(typed):
    found = names(*({"name": name} for name in typed))
    assert len({name.casefold() for name in found} - {"summary.csv", "nul"}) == len(typed)
    assert all(re.fullmatch(r"\w[\w.-]*", name) for name in found)


@pytest.mark.slow
@pytest.mark.usefixtures("images")
def test_a_cluster_gives_the_same_rows_and_its_loss_ends_the_batch(massreg, monkeypatch):
    from distributed import LocalCluster

    np.save("blank.npy", 0 * tissue(0))
    Path("p.csv").write_text("reference,template,goal\nr.npy,a.npy,track\nr.npy,blank.npy,\nr.npy,b.npy,\n")
    massreg("batch p.csv -o here", code=3)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        massreg(f"batch p.csv -o out --cluster {cluster.scheduler_address}", code=3)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 2
        assert summary() == summary("here")

        task = run._task
        monkeypatch.setattr(run, "_task", lambda pair: cluster.close() or task(pair))
        said = massreg(f"batch p.csv -o lost --cluster {cluster.scheduler_address}", code=1).err
    assert "cluster was lost" in said
    assert {row["verdict"] for row in summary("lost")} == {"unfinished"}
