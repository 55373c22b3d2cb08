import csv

import numpy as np
import pytest

from napari_massreg import Deformation, InputError
from napari_massreg.workflows import measure


def stretched(shape, factors, spacing):
    x = np.indices(shape)
    return Deformation.from_displacement(
        [(s - 1) * (c + 0.5) for s, c in zip(factors, x, strict=True)], spacing
    )


@pytest.mark.parametrize("ndim", [2, 3])
def test_principal_strains_are_those_of_the_stretch_in_any_direction(ndim):
    rng = np.random.default_rng(ndim)
    turn, spacing = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0], rng.uniform(0.5, 3, ndim)
    factors = np.array([1.3, 1.1, 0.8])[-ndim:]
    physical = turn @ np.diag(factors - 1) @ turn.T
    x = np.indices((4,) * ndim).T * spacing
    deformation = Deformation.from_displacement((x @ physical.T / spacing).T, spacing)
    strains = (factors**2 - 1) / 2
    np.testing.assert_allclose(measure.principal_strains(deformation).T - strains, 0, atol=1e-12)
    np.testing.assert_allclose(measure.shear(deformation), (strains[0] - strains[-1]) / 2)
    lengths = np.linalg.norm(x @ physical.T, axis=-1).T
    np.testing.assert_allclose(measure.displacement_length(deformation), lengths)


@pytest.mark.parametrize(("ndim", "size"), [(2, "Area in reference (mm²)"), (3, "Volume in reference (mm³)")])
def test_headings_say_whose_amount_it_is_and_call_an_area_an_area(ndim, size):
    ones = np.ones((4,) * ndim)
    arguments = {"frame": 0, "unit": "mm", "channel_names": ["volume (x^2)"], "label_names": {1: "a"}}
    (row,) = measure.label_rows(ones, stretched(ones.shape, [1] * ndim, 1), ones, ones, **arguments)
    titles, meanings = zip(*(measure.heading(column, ndim) for column in row), strict=True)
    assert {size, "Template's amount, warped (volume (x^2))", "Displacement along x (mm)"} < set(titles)
    assert all(meanings)
    assert ("volume" in " ".join(meanings)) == (ndim == 3)


def test_a_label_follows_its_tissue():
    deformation = stretched((4, 8), (1, 2), (3, 0.5))
    labels, template = np.zeros((4, 8), np.uint64), np.zeros((2, 4, 8))
    labels[:2, 1:3], labels[3, 3:5] = 7, 2**40
    template[0, :2, 2:6], template[1] = 5, 1
    first, second = measure.label_rows(
        labels, deformation, template, deformation.warp(template), frame=4, unit="µm"
    )
    assert first == pytest.approx(
        {
            "frame": 4,
            "label": 7,
            "amount_before (channel 0)": 10,
            "amount_before (channel 1)": 4,
            "amount_after (channel 0)": 40,
            "amount_after (channel 1)": 8,
            "volume (µm^2)": 6,
            "volume_ratio": 2,
            "displacement (µm)": 1,
            "displacement_y (µm)": 0,
            "displacement_x (µm)": 1,
            "strain_largest": 1.5,
            "strain_smallest": 0,
            "shear": 0.75,
            "fraction_in_view": 1,
            "folded_pixels": 0,
            "mean (channel 0)": 10,
            "mean (channel 1)": 2,
            "remark": "",
        }
    )
    assert (second["label"], second["fraction_in_view"]) == (2**40, 0.5)


def test_folds_are_counted_and_equal_channel_names_kept_apart():
    u = np.zeros((2, 1, 6))
    u[1, 0, 2] = 1.5
    deformation, image = Deformation.from_displacement(u), np.ones((2, 1, 6))
    rows = measure.label_rows([[1.0, 1, 1, 1, 2, 2]], deformation, image, image, channel_names=["a", "a"])
    assert [row["folded_pixels"] for row in rows] == [2, 0]
    assert sum(name.startswith("amount") for name in rows[0]) == 4


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (np.ones((8, 4)), "shape"),
        (np.full((4, 8), 0.5), "whole numbers"),
        (np.full((4, 8), np.inf), "whole numbers"),
        (np.zeros((4, 8), int), "all 0"),
    ],
)
def test_bad_labels_are_refused(labels, cause):
    with pytest.raises(InputError, match=cause):
        measure.label_rows(labels, stretched((4, 8), (1, 1), None))


def test_names_stay_text_in_the_file(tmp_path):
    names = {1: "=HYPERLINK(1)", 2: 'left, "upper"\nlobe é'}
    rows = measure.label_rows([[1, 2]] * 2, stretched((2, 2), (1, 0.5), None), label_names=names)
    measure.write_csv(tmp_path / "table.csv", rows)
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        saved = list(csv.DictReader(file))
    assert [row["name"] for row in saved] == ["'" + names[1], names[2]]
    assert [float(row["displacement_x"]) for row in saved] == [-0.25, -0.75]
