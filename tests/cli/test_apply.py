import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from files.made import anywhere, assert_same_place, blob, oblique, saved, wavy
from napari_massreg import Deformation
from napari_massreg.io import open_image, register_files

SHAPE = (20, 24)
POINTS = anywhere(SHAPE, 5)


def pixels(path):
    return open_image(path).read().squeeze()


def save_points(points, header="x,y"):
    np.savetxt("p.csv", points, delimiter=",", header=header, comments="")


def moved_points():
    return np.loadtxt("q.csv", delimiter=",", skiprows=1)


@pytest.fixture(scope="module")
def run_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    reference = saved(oblique(blob(SHAPE) - 30), folder / "r.mha")
    register_files(reference, saved(oblique(blob(SHAPE, 2) - 25), folder / "t.mha"), folder / "out")
    return folder.rename(folder.with_name("moved"))  # as a user's folder may be


@pytest.fixture
def registered(massreg, run_folder):
    shutil.copytree(run_folder, ".", dirs_exist_ok=True)
    return Deformation.load("out/deformation.massreg")


@pytest.mark.parametrize("source", ["out", "out/deformation.massreg", "out/displacement.nii.gz"])
def test_the_template_comes_out_as_register_wrote_it(massreg, registered, source):
    massreg(f"apply {source} t.mha -o again.nrrd")
    assert_same_place(sitk.ReadImage("again.nrrd"), sitk.ReadImage("r.mha"))
    np.testing.assert_allclose(pixels("again.nrrd"), pixels("out/warped.mha"), atol=1e-3)
    assert "--overwrite" in massreg(f"apply {source} t.mha -o again.nrrd", code=2).err


def test_labels_on_another_grid_keep_their_values_and_dtype(massreg, registered):
    labels = (blob(SHAPE, 2) // 50 * 1000).astype(np.uint16)
    saved(oblique(labels)[:, ::-1], "labels.nii.gz")
    massreg("apply out labels.nii.gz -o moved --kind labels")
    np.testing.assert_array_equal(
        pixels("moved/warped.nii.gz"), registered.warp(labels, "labels"), strict=True
    )


def test_a_foreign_field_warps_as_in_itk_even_to_a_distant_image(massreg):
    reference, template = oblique(blob(SHAPE)), oblique(blob((30, 34)))
    template.SetOrigin(np.add(reference.GetOrigin(), (100, -6)).tolist())
    shift = sitk.TranslationTransform(2, (100.3, 0.4))
    maker = sitk.TransformToDisplacementFieldFilter()
    maker.SetReferenceImage(reference)
    saved(maker.Execute(shift), "field.mha")
    massreg("apply", "field.mha", saved(template, "t.mha"), "-o", "w.mha", "--kind", "intensity")
    np.testing.assert_allclose(
        pixels("w.mha"), sitk.GetArrayFromImage(sitk.Resample(template, reference, shift))
    )


def test_mass_counts_from_zero_in_noise_and_from_the_lowest_value_in_ct(massreg):
    (deformation := wavy((64, 64))).save("a.massreg")
    noisy = (blob((64, 64)) - 20) + np.random.default_rng(0).standard_normal((64, 64))
    ct = (blob((64, 64)) * 5 - 1100).round()
    for image, offset in ((noisy, 0), (ct, -1000)):
        np.save("t.npy", image)
        massreg("apply a.massreg t.npy -o w.npy --overwrite")
        np.testing.assert_allclose(np.load("w.npy"), deformation.warp(image - offset) + offset, atol=1e-9)


def test_mass_that_a_field_moves_out_of_view_is_reported(massreg):
    Deformation.from_displacement(np.stack([np.full(SHAPE, 5), np.zeros(SHAPE)])).save("a.massreg")
    np.save("t.npy", np.ones(SHAPE))
    assert "25.00% of the mass" in massreg("apply a.massreg t.npy -o w.npy").err


def test_points_in_pixels_go_either_way(massreg, registered):
    save_points(POINTS[:, ::-1])
    assert "x, y as x, y in pixels" in massreg("apply out p.csv -o q.csv").out
    np.testing.assert_allclose(moved_points()[:, ::-1], registered.to_reference(POINTS), atol=1e-8)
    save_points(POINTS, "axis-0,axis-1")
    massreg("apply out p.csv -o q.csv --to template --overwrite")
    np.testing.assert_allclose(moved_points(), registered.to_template(POINTS), atol=1e-8)


def test_pixels_of_a_resampled_template_are_its_own(massreg, registered):
    saved(sitk.ReadImage("t.mha")[::-1, :], "flipped.mha")
    massreg("register r.mha flipped.mha -o flipped")
    save_points(POINTS * [1, -1] + [0, SHAPE[1] - 1], "row,col")
    massreg("apply flipped p.csv -o q.csv")
    np.testing.assert_allclose(moved_points(), registered.to_reference(POINTS), atol=1e-6)


@pytest.mark.parametrize(
    ("header", "flags", "factors"),
    [("x,y,z", "--coordinates physical", 1), ("r,a,s", "", [-1, -1, 1]), ("x (um),y (um),z (um)", "", 1000)],
)
def test_physical_points(massreg, header, flags, factors):
    deformation, image, points = wavy((6, 7, 9)), oblique(blob((6, 7, 9))), anywhere((6, 7, 9), 5)
    deformation.save("a.massreg")
    before, after = (
        np.multiply([image.TransformContinuousIndexToPhysicalPoint(p[::-1].tolist()) for p in each], factors)
        for each in (points, deformation.to_template(points))
    )
    save_points(before, header)
    assert "--reference" in massreg(f"apply a.massreg p.csv -o q.csv {flags}", code=2).err
    massreg(f"apply a.massreg p.csv -o q.csv --to template --reference {saved(image, 'r.mha')} {flags}")
    np.testing.assert_allclose(moved_points(), after, rtol=1e-7)


def test_points_outside_the_image_are_pointed_out(massreg, registered):
    save_points([[5, 5], [-300, 40]])
    assert "1 of 2 points lie outside" in massreg("apply out p.csv -o q.csv").err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.massreg small.npy -o w.npy", "--reference"),
        ("a.massreg t.npy -o w.png", "cannot hold"),
        ("a.massreg t.npy -o w.dcm", "cannot hold"),
        ("a.massreg t.npy -o w.xyz", "unknown"),
        ("a.massreg t.npy -o t.npy --overwrite", "is an input"),
        ("a.massreg t.npy -o w.npy --to template", "reference only"),
        ("t.npy t.npy -o w.npy", "not an ITK displacement field"),
        ("TransformParameters.0.txt t.npy -o w.npy", "transformix"),
    ],
)
def test_bad_input(massreg, words, cause):
    wavy(SHAPE).save("a.massreg")
    np.save("t.npy", blob(SHAPE))
    np.save("small.npy", blob((9, 9)))
    assert cause in massreg("apply " + words, code=2).err
    assert not list(Path().glob("w.*"))


def test_a_report_of_version_1_gives_the_geometry_and_a_newer_one_is_refused(massreg):
    shutil.copytree(Path(__file__).parent / "saved" / "register-1", "out")
    np.save("t.npy", blob((8, 9)))
    massreg("apply out t.npy -o w.mha")
    assert_same_place(sitk.ReadImage("w.mha"), oblique(blob((8, 9))))
    report = Path("out/report.json")
    report.write_text(json.dumps(json.loads(report.read_text()) | {"version": 2}))
    assert "Upgrade" in massreg("apply out t.npy -o v.mha", code=2).err


def test_inspect_finds_the_folds_of_a_foreign_field(massreg):
    vectors = np.zeros((*SHAPE, 2))
    vectors[8, 10, 0] = 2.5
    saved(sitk.GetImageFromArray(vectors, isVector=True), "field.nii.gz")
    facts = json.loads(massreg("inspect field.nii.gz --json -o out").out)
    folded = Deformation.from_displacement(np.moveaxis(vectors, -1, 0)[::-1]).folded
    assert (facts["folded_cells"], facts["worst_folds"][0]) == (folded.sum(), [8, 11])
    np.testing.assert_array_equal(pixels("out/folds.nii.gz"), folded)
    assert f"folded cells: {folded.sum()}" in massreg("inspect field.nii.gz").out


def test_inspect_tells_how_an_image_is_read(massreg):
    facts = json.loads(massreg("inspect", saved(oblique(blob(SHAPE)), "r.nrrd"), "--json").out)
    assert (facts["file_format"], facts["shape"], facts["origin"]) == ("NRRD", [20, 24], [-31.5, 12.25])
    assert facts["values"]["total"] == pytest.approx(blob(SHAPE).sum())
    Path("cut.nrrd").write_bytes(Path("r.nrrd").read_bytes()[:-99])
    assert "truncated" in massreg("inspect cut.nrrd", code=2).err
    Path("a.xyz").write_text("Neither an image nor a deformation.")
    assert "unknown" in massreg("inspect a.xyz", code=2).err
