import csv
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from napari_massreg import Deformation
from napari_massreg.workflows.measure import label_rows


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def frames(massreg):
    t, y, x = np.indices((3, 24, 28))
    frames = np.exp(-((y - 12) ** 2 + (x - 12 - t) ** 2) / 20)
    np.save("labels.npy", np.uint8(frames[0] > 0.5) * 3)
    for index, frame in enumerate(frames):
        np.save(f"t{index}.npy", frame)
    np.save("stack.npy", frames)
    return frames


def test_a_pairs_table_is_the_workflows(massreg, frames):
    massreg("register t0.npy t2.npy -o out --spacing 2")
    massreg("measure out labels.npy -o table.csv")
    deformation = Deformation.load("out/deformation.massreg")
    (expected,) = label_rows(np.load("labels.npy"), deformation, frames[2], np.load("out/warped.npy"))
    (row,) = table("table.csv")
    assert {name: float(cell) if cell else cell for name, cell in row.items()} == pytest.approx(expected)
    assert float(row["displacement_x"]) == pytest.approx(4, rel=0.1)

    massreg("measure out labels.npy -o more.csv --image stack.npy --axes tyx --offset -1")
    amounts = [float(row["amount_before"]) for row in table("more.csv")]
    assert amounts == pytest.approx((frames + 1)[:, np.load("labels.npy") > 0].sum(axis=1))
    Path("t2.npy").unlink()
    assert "no amounts" in massreg("measure out labels.npy -o table.csv --overwrite").err
    assert "amount_after" not in table("table.csv")[0]
    assert "exists" in massreg("measure out labels.npy -o table.csv", code=2).err
    assert "whole numbers" in massreg("measure out t0.npy -o new.csv", code=2).err


def test_amounts_of_a_finer_template_are_counted_on_the_references_grid(massreg, frames):
    labels = np.load("labels.npy")
    finer = sitk.GetImageFromArray(np.kron(frames[2], np.ones((2, 2))))
    finer.SetSpacing((0.5, 0.5))
    finer.SetOrigin((-0.25, -0.25))
    sitk.WriteImage(finer, "finer.mha")
    sitk.WriteImage(sitk.GetImageFromArray(frames[0]), "reference.mha")
    massreg("register reference.mha finer.mha -o out")
    massreg("measure out labels.npy -o table.csv")
    (row,) = table("table.csv")
    assert float(row["amount_before"]) == pytest.approx(frames[2][labels > 0].sum())
    assert float(row["amount_after"]) == pytest.approx(frames[0][labels > 0].sum(), rel=0.02)


@pytest.mark.parametrize("source", ["stack.npy", "t0.npy t1.npy t2.npy"])
@pytest.mark.slow
def test_a_label_keeps_its_amount_through_a_series(massreg, frames, source):
    massreg(f"series {source} -o out")
    massreg("measure out labels.npy -o table.csv")
    rows = table("table.csv")
    assert [(row["frame"], row["label"]) for row in rows] == [("0", "3"), ("1", "3"), ("2", "3")]
    before, after = ([float(row[f"amount_{when}"]) for row in rows] for when in ("before", "after"))
    assert before == pytest.approx(frames[:, frames[0] > 0.5].sum(axis=1))
    assert after == pytest.approx([before[0]] * 3, rel=0.02)
    assert "has 3 frames" in massreg("measure out labels.npy -o no.csv --image t0.npy t1.npy", code=2).err


@pytest.mark.slow
def test_a_failed_frame_is_named(massreg, frames):
    np.save("stack.npy", frames * [[[1]], [[0]], [[1]]])
    massreg("series stack.npy -o out", code=3)
    assert "Frame 1 has no rows" in massreg("measure out labels.npy -o table.csv").err
    assert [row["frame"] for row in table("table.csv")] == ["0", "2"]
