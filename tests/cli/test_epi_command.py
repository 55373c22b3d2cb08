import json
import os
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest

from epi.distorted import error, scan, truth

SHAPE = (24, 32, 6)  # the file's i, j and k
AFFINE = np.array([[-2, 0, 0, 20], [0, 2, 0, -30], [0, 0, 3, 5], [0, 0, 0, 1.0]])


@cache
def acquired(axis, rate):
    return scan(SHAPE, axis, rate)


def save(name, values, direction=None, seconds=0.05, flip=None, affine=AFFINE):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm", "sec")
    if flip is not None:
        image = image.as_reoriented(np.array([[k, -1 if k == flip else 1] for k in range(3)]))
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(name)
    if direction:
        stated = {"PhaseEncodingDirection": direction} | ({"TotalReadoutTime": seconds} if seconds else {})
        Path(name.split(".")[0] + ".json").write_text(json.dumps(stated))


def load(name):
    return nibabel.load(name).get_fdata()


@pytest.fixture
def pair(massreg):
    save("PA.nii", acquired(1, 1), "j")
    save("AP.nii", acquired(1, -1), "j-")


def test_the_outputs_lie_on_the_scans_grid_whatever_their_order(massreg, pair):
    assert "Converged" in massreg("epi AP.nii PA.nii -o a").out
    massreg("epi PA.nii AP.nii -o b")
    for name in ("corrected.nii", "shift.nii", "field_hz.nii"):
        np.testing.assert_array_equal(load(f"a/{name}"), load(f"b/{name}"))
        np.testing.assert_allclose(nibabel.load(f"a/{name}").affine, AFFINE)
    assert error(load("a/shift.nii")) < 0.05
    np.testing.assert_allclose(load("a/field_hz.nii") * 0.05, load("a/shift.nii"))
    report = json.loads(Path("a/report.json").read_text())
    assert sorted([*report["files"], "report.json"]) == sorted(os.listdir("a"))
    assert (report["up"]["direction"], report["down"]["folded_cells"]) == ("j", 0)


@pytest.mark.parametrize(
    ("axis", "flips", "directions"),
    [
        (0, (None, None), ("i", "i-")),
        (0, (0, 0), ("i-", "i")),
        (1, (1, 1), ("j-", "j")),
        (1, (None, 1), ("j", "j")),
        (1, (1, None), ("j-", "j-")),
    ],
)
@pytest.mark.slow
def test_hertz_keep_their_sign_whichever_way_the_axes_run(massreg, axis, flips, directions):
    for name, rate, flip, direction in zip(("a.nii.gz", "b.nii.gz"), (1, -1), flips, directions, strict=True):
        save(name, acquired(axis, rate), direction, flip=flip)
    massreg("epi b.nii.gz a.nii.gz -o out")
    field = nibabel.load("out/field_hz.nii.gz")
    upright = (
        field.get_fdata() if field.affine[axis, axis] == AFFINE[axis, axis] else np.flip(field.dataobj, axis)
    )
    assert error(upright * 0.05) < 0.05


def test_one_scan_may_have_longer_voxels(massreg, pair):
    """In half the readout time, the field moves signal by half as many voxels, of twice the length."""
    coarse = (acquired(1, -1)[:, ::2] + acquired(1, -1)[:, 1::2]) / 2
    halving = np.array([[1, 0, 0, 0], [0, 2, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]])
    save("AP.nii", coarse, "j-", 0.025, affine=AFFINE @ halving)
    assert "resampled" in massreg("epi AP.nii PA.nii -o out").err
    assert error(load("out/field_hz.nii") * 0.05) < 0.1
    assert load("out/corrected.nii").sum() == pytest.approx(acquired(1, 1).sum(), rel=0.01)


@pytest.mark.slow
def test_a_series_of_any_direction_is_corrected_now_or_later(massreg, pair):
    series = {"same": (1, -1, "j-", 0.05), "quick": (1, 0.5, "j", 0.025), "across": (0, -1, "i-", 0.05)}
    for name, (axis, rate, direction, seconds) in series.items():
        save(f"{name}.nii", acquired(axis, rate)[..., None] * [1, 2, 3], direction, seconds)
    names = " ".join(f"{name}.nii" for name in series)
    massreg(f"epi AP.nii PA.nii -o now --apply {names}")
    massreg(f"epi --field now -o later --apply {names}")
    massreg(f"epi --field now/field_hz.nii -o hertz --apply {names}")
    for name, (axis, *_) in series.items():
        moved, true = load(f"now/{name}_corrected.nii"), truth(SHAPE)[0][..., None] * [1, 2, 3]
        assert np.linalg.norm(moved - true) < 0.04 * np.linalg.norm(true)
        np.testing.assert_allclose(moved.sum(axis), load(f"{name}.nii").sum(axis), rtol=1e-10)
        for folder in ("later", "hertz"):
            np.testing.assert_allclose(load(f"{folder}/{name}_corrected.nii"), moved, atol=1e-8)
    save("flipped.nii", acquired(1, -1), "j", flip=1)
    massreg("epi --field now -o later --apply flipped.nii")
    expected = load("now/same_corrected.nii")[:, ::-1, :, 0]
    np.testing.assert_allclose(load("later/flipped_corrected.nii"), expected, atol=1e-8)
    assert "not in Hz" in massreg("epi --field now/shift.nii -o no --apply same.nii", code=2).err


@pytest.mark.slow
def test_the_maps_serve_apply_inspect_and_itk(massreg, pair):
    import SimpleITK as sitk

    massreg("epi AP.nii PA.nii -o out")
    massreg("inspect out/down.massreg")
    massreg("apply out/down.massreg AP.nii -o warped.nii")
    np.testing.assert_allclose(nibabel.load("warped.nii").affine, AFFINE)
    np.testing.assert_allclose(load("warped.nii").sum(1), acquired(1, -1).sum(1), rtol=1e-10)
    transform = sitk.DisplacementFieldTransform(
        sitk.ReadImage("out/down.displacement.nii.gz", sitk.sitkVectorFloat64)
    )
    image = sitk.ReadImage("AP.nii")
    moved = transform.TransformPoint(image.TransformIndexToPhysicalPoint((10, 13, 2)))
    expected = 10, 13 - truth(SHAPE)[1][10, 13, 2], 2
    assert image.TransformPhysicalPointToContinuousIndex(moved) == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_flags_replace_sidecars_and_dark_frames_are_left_out(massreg, pair):
    massreg("epi AP.nii PA.nii -o out")
    diffusion = 0.3 * np.random.default_rng(0).random(SHAPE) * acquired(1, 1)
    save("dwi.nii", np.stack([diffusion, acquired(1, 1), diffusion], -1))
    save("b0.nii", acquired(1, -1))
    assert "no field in Hz" in massreg("epi b0.nii dwi.nii -o out --overwrite --direction j-").err
    assert error(load("out/shift.nii")) < 0.05
    assert not list(Path("out").glob("field_hz*"))
    assert json.loads(Path("out/report.json").read_text())["up"]["frames_used"] == [1]
    massreg("epi b0.nii dwi.nii -o flags --direction y- y --readout-time 0.1 --frame 0 1")
    assert error(load("flags/field_hz.nii") * 0.1) < 0.05


@pytest.mark.slow
def test_sidecars_are_inherited_within_a_dataset(massreg):
    for name, rate, direction in (("AP", -1, "j-"), ("PA", 1, "j")):
        save(f"set/sub-1/fmap/sub-1_dir-{name}_epi.nii", acquired(1, rate), direction, None)
    Path("set/dataset_description.json").write_text("{}")
    Path("set/epi.json").write_text('{"EffectiveEchoSpacing": 0.001, "ReconMatrixPE": 51}', "utf-8-sig")
    Path("set/dir-LR_epi.json").write_text('{"TotalReadoutTime": 0.9}')
    massreg("epi", *Path("set/sub-1/fmap").glob("*.nii"), "-o", "out")
    assert error(load("out/shift.nii")) < 0.05
    np.testing.assert_allclose(load("out/field_hz.nii") * 0.05, load("out/shift.nii"))


@pytest.mark.parametrize(
    ("sidecar", "cause"),
    [
        ('{"PhaseEncodingDirection": "j"}', "same phase-encoding direction"),
        ('{"PhaseEncodingDirection": "i-"}', "different axes"),
        ('{"PhaseEncodingDirection": "COL"}', "must be one of"),
        ('{"PhaseEncodingDirection": "j-", "TotalReadoutTime": 35.5}', "in seconds"),
        ('{"PhaseEncodingAxis": "j"}', "not its sign"),
        ("{}", "has no PhaseEncodingDirection"),
        ("[", "Cannot read the sidecar"),
        (None, "there is no AP.json"),
    ],
)
def test_a_pair_that_is_none_names_the_cause(massreg, pair, sidecar, cause):
    Path("AP.json").write_text(sidecar) if sidecar else Path("AP.json").unlink()
    assert cause in massreg("epi AP.nii PA.nii -o out", code=2).err
    assert not Path("out").exists()


def test_nothing_is_replaced_without_leave(massreg, pair):
    save("out/corrected.nii", acquired(1, 1), "j")
    assert "exists" in massreg("epi AP.nii PA.nii -o out", code=2).err
    assert "is an input" in massreg("epi AP.nii out/corrected.nii -o out --overwrite", code=2).err
    assert "Two scans" in massreg("epi AP.nii -o other", code=2).err


@pytest.mark.skipif("MASSREG_TEST_DATA" not in os.environ, reason="MASSREG_TEST_DATA is not set")
@pytest.mark.parametrize("names", [("AP", "PA"), ("RL", "LR")])
@pytest.mark.slow
def test_a_real_phantom_needs_no_flag(massreg, names):
    scans = [Path(os.environ["MASSREG_TEST_DATA"], f"truth/epi_phantom/{name}.nii") for name in names]
    assert not massreg("epi", *scans, "-o", "a", "-q").err
    massreg("epi", *scans[::-1], "-o", "b")
    np.testing.assert_array_equal(load("a/field_hz.nii"), load("b/field_hz.nii"))
    report = json.loads(Path("a/report.json").read_text())
    assert report["mismatch_after"] < 0.6 * report["mismatch_before"]
