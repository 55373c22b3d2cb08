"""Whatever the geometries, units, formats and flags, `apply` and ITK do what `register` did."""

import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from files.made import blob
from napari_massreg import Deformation
from napari_massreg.io import Geometry, open_image, save_image
from napari_massreg.io.geometry import affine_from

PLACED = [".nii.gz", ".mha", ".mhd", ".nrrd"]
SCALED = [".ome.tif", ".tif"]
MILLIMETRES = {"mm": 1, "µm": 1e-3}


def drawn_pair(rng):
    """Write two files that show one spot, and return their names and the flags that lay one on the other."""
    ndim = 3 if rng.random() < 0.25 else 2
    shape = rng.integers(12, 17, 2) if ndim == 2 else rng.integers(6, 8, 3)
    case = rng.choice(["headers", "headers", "ignored", "spacing", "plain"])
    spacing, origin = rng.uniform(0.5, 1.5, ndim), rng.uniform(-20, 20, ndim)
    angles = rng.uniform(-60, 60, 3) * [1, ndim == 3, ndim == 3]
    turn = Rotation.from_euler("zyx", angles, degrees=True).as_matrix()[:ndim, :ndim]
    suffixes = rng.choice(PLACED + SCALED + [".npy"] * (case != "headers"), 2)
    are_placed = set(suffixes) <= set(PLACED)
    offset = rng.choice([0, 0, -1020])
    names = []
    for role, suffix in zip("rt", suffixes, strict=True):
        own_shape, own_spacing, own_origin, own_turn = shape, spacing, origin, turn
        if role == "t" and case == "headers":
            own_shape = shape + rng.integers(0, 5, ndim)
            own_spacing = spacing * shape / own_shape * rng.choice([1, 1.1])
            own_origin = origin + turn @ rng.uniform(-0.4, 0.4, ndim)
        elif role == "t" and case != "plain":
            own_spacing = rng.uniform(0.2, 3, ndim)
            own_origin, own_turn = (origin + 100, turn.T) if case == "ignored" else (origin, turn)
        values = np.float32(blob(tuple(own_shape), 0.7 * (role == "t")) + offset)
        if role == "t" and case == "headers" and are_placed and rng.random() < 0.5:  # stored mirrored
            own_origin = own_origin + own_turn[:, 0] * own_spacing[-1] * (own_shape[-1] - 1)
            values, own_turn = values[..., ::-1], own_turn * [-1, 1, 1][:ndim]
        unit = "mm" if case == "spacing" else rng.choice(list(MILLIMETRES))
        factor, is_placed = MILLIMETRES[unit], suffix in PLACED
        place = (own_origin / factor, own_turn) if is_placed else ()
        affine = affine_from(own_spacing[::-1] / factor, *place)
        geometry = Geometry((1, *map(int, own_shape))[-3:], affine, ndim == 3, str(unit), True, is_placed)
        names.append(save_image(role + suffix, values, None if suffix == ".npy" else geometry).name)
    sizes = " ".join(f"{size:.2f}" for size in rng.uniform(0.5, 2, ndim))
    flags = {"ignored": "--ignore-geometry", "spacing": f"--spacing {sizes}"}.get(case, "")
    extras = ["", "", "--values amounts", "--prealign translation", f"--offset {offset + 10}"]
    return *names, f"{flags} {rng.choice(extras)}"


def pixels(path):
    return open_image(path).read()[0]


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 80))]
)
def test_apply_and_itk_reproduce_the_run(massreg, seed):
    rng = np.random.default_rng(seed)
    reference, template, flags = drawn_pair(rng)
    massreg(f"register {reference} {template} -o out --tolerance 0.02 --field-accuracy 0.05 {flags}")
    report = json.loads(Path("out/report.json").read_text())
    source = rng.choice(["out", "out/deformation.massreg", "out/displacement.nii.gz"])
    massreg(f"apply {source} {template} -o again.npy")
    np.testing.assert_allclose(
        np.load("again.npy"), pixels("out/" + report["files"][0]), rtol=1e-6, atol=1e-4
    )
    if ".npy" in reference + template:
        return
    massreg(f"apply out {template} -o values.npy --kind intensity")
    field = sitk.DisplacementFieldTransform(sitk.ReadImage("out/displacement.nii.gz", sitk.sitkVectorFloat64))
    fixed, moving = (sitk.ReadImage(name, sitk.sitkFloat64) for name in (reference, template))
    theirs = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, field, sitk.sitkLinear, np.nan))
    seen = ~np.isnan(theirs)
    assert seen.mean() > 0.7
    assert np.abs(Deformation.load("out/deformation.massreg").displacement).max() > 0.1
    np.testing.assert_allclose(theirs[seen], np.load("values.npy")[seen], atol=0.05)


@pytest.fixture
def apart(massreg):
    """A pair whose headers disagree, and a finer image of the template's frame."""
    shape = (12, 14)
    save_image("r.mha", blob(shape), Geometry.from_spacing(shape, (1, 1), "mm", (0, 0)))
    save_image("t.mha", blob(shape, 1), Geometry.from_spacing(shape, (2, 4), "mm", (100, 50)))
    fine = np.kron(blob(shape, 1), np.ones((2, 2)))
    save_image("fine.mha", fine, Geometry.from_spacing(fine.shape, (1, 2), "mm", (99, 49.5)))
    massreg("register r.mha t.mha -o out --ignore-geometry")


def test_other_images_of_the_template_follow_it(massreg, apart):
    np.save("bare.npy", blob((12, 14), 1))
    for name in ("fine.mha", "bare.npy"):
        massreg(f"apply out {name} -o w.npy --overwrite")
        np.testing.assert_allclose(np.load("w.npy"), pixels("out/warped.mha"), rtol=1e-9)


@pytest.mark.parametrize("text", ["x (mm),y (mm)\n5,6\n", "point\n1\n5 6\n"])
def test_physical_points_land_in_the_place_of_the_template(massreg, apart, text):
    Path("p.txt").write_text(text)
    massreg("apply out p.txt -o q.txt --to template")
    row, column = Deformation.load("out/deformation.massreg").to_template([6, 5])
    found = Path("q.txt").read_text().splitlines()[-1].replace(",", " ").split()
    np.testing.assert_allclose(np.array(found, float), (100 + 4 * column, 50 + 2 * row), atol=1e-5)
    massreg("apply out q.txt -o back.txt")
    found = Path("back.txt").read_text().splitlines()[-1].replace(",", " ").split()
    np.testing.assert_allclose(np.array(found, float), (5, 6), atol=1e-5)


def test_a_field_that_cannot_join_the_files_says_so(massreg):
    sitk.WriteImage(sitk.GetImageFromArray(blob((12, 14))), "r.mha")
    sitk.WriteImage(sitk.GetImageFromArray(blob((12, 14), 1)[None]), "t.mha")
    assert "no field can join them" in massreg("register r.mha t.mha -o out").err


def test_a_field_that_single_precision_blurs_says_so(massreg):
    for name, origin in (("r.mha", 0), ("t.mha", 5000)):
        save_image(name, blob((12, 14)), Geometry.from_spacing((12, 14), (5e-4, 5e-4), "mm", (origin, 0)))
    assert "single precision" in massreg("register r.mha t.mha -o out --ignore-geometry").err
    assert json.loads(Path("out/report.json").read_text())["field"]["largest_error"] > 0.5
