"""The uncertainty in the report, on the page, and beside each label's figures."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from napari_massreg import Deformation, register
from napari_massreg.assess.motion_errors import MotionErrors
from napari_massreg.result import errors_of
from napari_massreg.workflows.error_bars import with_error_bars
from napari_massreg.workflows.measure import heading, label_rows
from pairs import texture

SHAPE = (64, 96)
LABELS = np.zeros(SHAPE, np.uint8)
LABELS[20:44, 12:32], LABELS[20:44, 72:88] = 1, 2


def frames(shifts):
    """The right part has no texture."""
    specimen = 400 + 1500 * (texture(SHAPE) - 0.5).clip(-0.25) * (np.arange(SHAPE[1]) < 48)
    return (
        np.random.default_rng(0).poisson([np.roll(specimen, each, axis=0) for each in shifts]).astype(float)
    )


def table(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_labels_error_bar_is_what_the_error_fields_change_its_figure_by():
    draws = np.zeros((2, 2, 4, 4), np.float32)
    draws[:, 0], draws[:, 1] = np.reshape([0.3, -0.3], (2, 1, 1)), 0.01 * SHAPE[1] * (np.arange(4) - 1.5)
    errors = MotionErrors(SHAPE, draws, np.zeros((2, 4, 4), np.float32))
    moved = Deformation.from_displacement(np.ones((2, *SHAPE)), spacing=(2, 0.5))
    row = with_error_bars(label_rows(LABELS, moved, unit="mm"), LABELS, moved, errors)[0]
    expected = {
        "volume_ratio_sd": 0.01,
        "displacement_y_sd (mm)": 0.6,
        "displacement_x_sd (mm)": 0.5 * 0.01 * 26,
        "strain_largest_sd": 0.01005,
        "strain_smallest_sd": 0,
        "shear_sd": 0.005025,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert list(row).index("shear_sd") == list(row).index("shear") + 1
    assert heading("displacement_y_sd (mm)", 2)[0] == "± (mm)"


@pytest.mark.slow
def test_a_pairs_page_report_and_table_have_the_uncertainty_of_its_result(massreg):
    reference, template = frames([0, 2])
    mask = np.indices(SHAPE)[0] > 6
    for name, array in {"r": reference, "t": template, "m": mask, "labels": LABELS}.items():
        np.save(f"{name}.npy", array)
    massreg("register r.npy t.npy -o out --preset track --mask m.npy --spacing 2", page=True)
    result = register(reference, template, 2, preset="track", mask=mask)
    entry = json.loads(Path("out/report.json").read_bytes())["uncertainty"]
    assert entry["median"] == pytest.approx(np.median(np.linalg.norm(result.uncertainty, axis=0)))
    assert "Uncertainty" in Path("out/report.html").read_text("utf-8")

    massreg("measure out labels.npy -o t.csv --uncertainty")
    rows = label_rows(LABELS, result.deformation)
    expected = with_error_bars(rows, LABELS, result.deformation, errors_of(result))
    textured, blank = found = [float(row["displacement_y_sd"]) for row in table("t.csv")]
    assert found == pytest.approx([row["displacement_y_sd"] for row in expected], rel=0.05)
    assert blank > 2 * textured
    assert abs(float(table("t.csv")[0]["displacement_y"]) - 4) < 4 * textured < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("channels", [False, True])
def test_each_frame_of_a_series_has_its_error_bars(massreg, channels):
    series = frames([0, 2, -1])
    np.save("s.npy", np.stack([series, frames([0, 2, -1]) ** 0.5], 1) if channels else series)
    np.save("labels.npy", LABELS)
    massreg(
        "series s.npy -o out --preset track " + ("--axes tcyx --channel all" if channels else "--axes tyx")
    )
    massreg("measure out labels.npy -o t.csv --uncertainty")
    deviations = np.reshape([float(row["displacement_sd"]) for row in table("t.csv")], (3, 2))[1:]
    assert ((deviations[:, 0] > 0) & (deviations[:, 0] < deviations[:, 1])).all()


def test_an_exact_match_says_why_it_has_no_error_bars(massreg):
    np.save("r.npy", 1 + texture((16, 16)))
    np.save("labels.npy", np.ones((16, 16), int))
    assert "exact match" in massreg("register r.npy r.npy -o out --uncertainty", code=2).err
    massreg("register r.npy r.npy -o out")
    assert "exact match" in massreg("measure out labels.npy -o t.csv --uncertainty", code=2).err
