import json
import os
from pathlib import Path

import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile

from files.made import (
    along_normal,
    anywhere,
    assert_same_place,
    blob,
    dicom_slices,
    moved_by_itk,
    oblique,
    saved,
)
from napari_massreg.io import fields, read_deformation
from napari_massreg.io.formats import open_image
from napari_massreg.options import SPECS
from napari_massreg.registration import register

SHAPE = (20, 24)
REFERENCE, TEMPLATE = blob(SHAPE), blob(SHAPE, 2)


def report():
    return json.loads(Path("out/report.json").read_text())


def pixels(path):
    return open_image(path).read().squeeze()


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def pair(massreg):
    saved(oblique(REFERENCE), "r.mha")
    saved(oblique(TEMPLATE), "t.mha")


@pytest.mark.parametrize(("shape", "suffix"), [(SHAPE, ".mha"), ((8, 10, 12), ".nii.gz")])
def test_the_outputs_are_those_of_the_api_in_the_place_of_the_reference(massreg, shape, suffix):
    reference = sitk.ReadImage(saved(oblique(blob(shape)), "r" + suffix))
    saved(oblique(blob(shape, 1)), "t" + suffix)
    said = massreg(f"register r{suffix} t{suffix} -o out --lam 2")
    assert "100%" in said.err
    names = ["warped" + suffix, "jacobian" + suffix, "deformation.massreg", "displacement.nii.gz"]
    assert (report()["files"], set(os.listdir("out"))) == (names, {*names, "report.json"})
    assert (report()["converged"], report()["version"], report()["options"]["lam"]) == (True, 1, 2)
    result = register(blob(shape), blob(shape, 1), report()["reference"]["spacing"], lam=2)
    assert result.deformation.spacing == pytest.approx(reference.GetSpacing()[::-1])
    for name, expected in zip(names, (result.warped, result.deformation.jacobian), strict=False):
        assert_same_place(sitk.ReadImage(f"out/{name}"), reference)
        np.testing.assert_allclose(pixels(f"out/{name}"), expected, rtol=1e-9)
    points = anywhere(shape)
    misses = moved_by_itk("out/displacement.nii.gz", reference, points) - result.deformation.to_template(
        points
    )
    assert np.linalg.norm(misses, axis=1).max() < 0.02


def test_every_option_has_a_flag(massreg, pair, capfd):
    with pytest.raises(SystemExit):
        massreg("register --help")
    text = capfd.readouterr().out
    assert all(f"--{name.replace('_', '-')}" in text for name in SPECS)
    massreg("register r.mha t.mha -o out --no-prevent-folds --max-iterations 50 --boundary sliding")
    chosen = {"prevent_folds": False, "max_iterations": 50, "boundary": "sliding"}
    assert report()["options"] == report()["options"] | chosen


def test_no_convergence_has_its_own_exit_code_and_follows_the_result(massreg, pair):
    said = massreg("register r.mha t.mha -o out --max-iterations 1 --levels 1 --tolerance 1e-10", code=3)
    assert ("Not converged" in said.err, said.out) == (True, "")
    assert (report()["converged"], report()["status"]) == (False, "max_iterations")
    assert "did not converge" in massreg("apply out t.mha -o moved.mha").err


def test_nothing_is_replaced_without_leave(massreg, pair):
    massreg("register r.mha t.mha -o out")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert "--overwrite" in massreg("register t.mha r.mha -o out", code=2).err
    assert "is an input" in massreg("register r.mha out/warped.mha -o out --overwrite", code=2).err
    assert contents("out") == before
    massreg("register t.mha r.mha -o out --overwrite")
    assert report()["template"]["path"].endswith("r.mha")
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(("error", "code"), [(OSError(28, "No space left"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_write_leaves_the_old_results_whole(massreg, pair, monkeypatch, error, code):
    def fail(*_):
        raise error

    massreg("register r.mha t.mha -o out")
    before = contents("out")
    monkeypatch.setattr(fields, "write_field", fail)
    massreg("register t.mha r.mha -o out --overwrite", code=code)
    assert contents("out") == before


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("r.mha missing.mha", "missing.mha: No such file"),
        ("r.mha t.mha --mu 0", "mu"),
        ("r.mha t.mha --levels many", "--levels"),
        ("r.mha t.mha --spacing 1 2 3", "--spacing has 3"),
        ("r.mha t.mha --axes zyx", "does not fit"),
        ("r.mha t.mha --template-frame 1", "no frame 1"),
        ("r.mha t.mha -o t.mha/sub", "is a file"),
        ("r.mha small.npy", "--spacing"),
        ("r.mha volume.npy", "both 3D"),
        ("r.mha inf.npy", "infinity"),
        ("r.mha far.mha", "--ignore-geometry"),
        ("huge.mha t.mha", "too large"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(massreg, pair, words, cause):
    np.save("small.npy", blob((9, 9)))
    np.save("volume.npy", blob((9, 9, 9)))
    np.save("inf.npy", np.where(TEMPLATE > 21, TEMPLATE, np.inf))
    Path("far.mha").write_bytes(Path("t.mha").read_bytes().replace(b"Offset = -31.5", b"Offset = 931.5"))
    Path("huge.mha").write_bytes(Path("t.mha").read_bytes().replace(b"24 20", b"5000 5000"))
    os.truncate("huge.mha", 8 * 5001**2)
    assert cause in massreg("register -o out " + words, code=2).err
    assert not Path("out").exists()


def test_the_remedies_that_the_errors_name(massreg, pair):
    np.save("nan.npy", np.where(TEMPLATE > 21, TEMPLATE, np.nan))
    massreg("register r.mha nan.npy -o out --nan 20")
    assert pixels("out/warped.npy").sum() == pytest.approx(np.where(TEMPLATE > 21, TEMPLATE, 20).sum())
    assert_same_place(sitk.ReadImage("out/warped.mha"), oblique(REFERENCE))
    saved(sitk.GetImageFromArray(TEMPLATE), "elsewhere.mha")
    massreg("register r.mha elsewhere.mha -o out --ignore-geometry --overwrite")
    assert report()["resampled"] is None


def test_a_template_stored_the_other_way_round_gives_the_same_result(massreg, pair):
    saved(sitk.PermuteAxes(oblique(TEMPLATE)[::-1, :], [1, 0]), "turned.nii")
    massreg("register r.mha t.mha -o plain")
    massreg("register r.mha turned.nii -o out")
    np.testing.assert_allclose(pixels("out/warped.nii"), pixels("plain/warped.mha"), rtol=1e-9)


@pytest.mark.parametrize(("flags", "factor"), [("", 1 / 4), ("--values amounts", 1)])
def test_a_finer_template_keeps_its_mass(massreg, pair, flags, factor):
    fine = sitk.Expand(oblique(TEMPLATE), [2, 2], sitk.sitkNearestNeighbor)
    saved(fine, "fine.mha")
    assert "0.00% of its mass" in massreg("register r.mha fine.mha -o out " + flags).err
    assert pixels("out/warped.mha").sum() == pytest.approx(factor * 4 * TEMPLATE.sum(), rel=1e-9)


def test_mass_beyond_the_reference_is_reported(massreg, pair):
    saved(sitk.ConstantPad(oblique(TEMPLATE), [3, 0], [0, 0], 20), "wide.mha")
    massreg("register r.mha wide.mha -o out")
    assert report()["resampled"]["mass_outside"] == pytest.approx(1200 / (TEMPLATE.sum() + 1200))
    assert pixels("out/warped.mha").sum() == pytest.approx(TEMPLATE.sum())


def test_binned_microscopy_shares_its_corner_and_keeps_its_counts(massreg):
    fine = np.kron(TEMPLATE, np.ones((2, 2))).astype(np.uint16)
    for name, values, size, unit in (("r", REFERENCE, 0.5, "µm"), ("t", fine, 250, "nm")):
        sizes = {f"PhysicalSize{axis}{key}": v for axis in "XY" for key, v in (("", size), ("Unit", unit))}
        tifffile.imwrite(f"{name}.ome.tif", values.astype(np.uint16), metadata=sizes)
    massreg("register r.ome.tif t.ome.tif -o out")
    assert pixels("out/warped.ome.tif").sum() == pytest.approx(fine.sum(), rel=1e-6)
    assert open_image("out/warped.ome.tif").header.geometry.spacing == (0.5, 0.5)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_pictures_get_a_field_that_fits_them_as_itk_reads_them(massreg, suffix):
    for name, values in (("r", REFERENCE), ("t", TEMPLATE)):
        colours = values[..., None] * [1, 0.5, 0.25]
        PIL.Image.fromarray(colours.astype(np.uint8)).save(name + suffix, dpi=(72, 72))
    massreg(f"register r{suffix} t{suffix} -o out")
    assert pixels("out/warped" + suffix).shape == (3, *SHAPE)
    totals = [pixels(name).sum(axis=(1, 2), dtype=float) for name in ("out/warped.tif", "t" + suffix)]
    np.testing.assert_allclose(*totals, rtol=1e-6)
    points = anywhere(SHAPE, 200)
    moved = moved_by_itk("out/displacement.nii.gz", sitk.ReadImage("r" + suffix), points)
    assert np.abs(moved - read_deformation("out/deformation.massreg").to_template(points)).max() < 0.02


def test_a_bare_array_takes_its_geometry_from_the_other_image_or_the_flag(massreg, pair):
    np.save("r.npy", REFERENCE)
    massreg("register r.npy t.mha -o out")
    points = anywhere(SHAPE, 200)
    moved = moved_by_itk("out/displacement.nii.gz", sitk.ReadImage("t.mha"), points)
    assert np.abs(moved - read_deformation("out/deformation.massreg").to_template(points)).max() < 0.02
    massreg("register r.npy r.npy -o sized --spacing 2 3")
    assert sitk.ReadImage("sized/displacement.nii.gz").GetSpacing() == (3, 2)


def test_clipping_is_reported(massreg):
    PIL.Image.fromarray(REFERENCE.astype(np.uint8)).save("r.png")
    PIL.Image.fromarray((2 * REFERENCE).clip(0, 250).astype(np.uint8)).save("t.png")
    assert "clipped" in massreg("register r.png t.png -o out").err


@pytest.mark.slow
def test_dicom_folders(massreg):
    for name, shift in (("r", 0), ("t", 1)):
        dicom_slices(Path(name), blob((6, 10, 12), shift), along_normal(6))
    massreg("register r t -o out")
    massreg("register r t -o out --overwrite")
    assert pixels("out/warped.nii.gz").sum() == pytest.approx(pixels("t").sum(), rel=1e-10)
    np.testing.assert_allclose(pixels("out/warped"), pixels("out/warped.nii.gz"), atol=0.01)
    Path("out/warped/notes.txt").write_text("mine")
    assert "more than an image" in massreg("register r t -o out --overwrite", code=2).err


def test_frames_and_channels_are_chosen_and_all_are_warped(massreg):
    for name, values in (("r", REFERENCE), ("t", TEMPLATE)):
        stack = np.array([[np.ones(SHAPE), values], [values, 3 * values]])
        nibabel.Nifti1Image(stack.T[:, :, None].swapaxes(3, 4), np.eye(4)).to_filename(f"{name}.nii")
    assert "--template-frame" in massreg("register r.nii t.nii -o out --channel 1").err
    warped = open_image("out/warped.nii").read(1)
    np.testing.assert_allclose(warped[1], 3 * register(REFERENCE, TEMPLATE).warped)
    massreg("register r.nii t.nii -o one --channel 1 --template-frame 1")
    np.testing.assert_allclose(open_image("one/warped.nii").read(), warped, rtol=1e-3)
