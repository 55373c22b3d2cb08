"""EPI scans, sidecars and fields as scanners and other tools write them."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.test_epi_command import AFFINE, SHAPE, acquired, load, save
from epi.distorted import error, truth
from napari_massreg.workflows.epi import read_encoding
from napari_massreg.workflows.epi.encoding import opposite


def off_truth(name):
    return np.linalg.norm(load(name) - truth(SHAPE)[0]) / np.linalg.norm(truth(SHAPE)[0])


def test_the_b_values_pick_the_frames(massreg):
    weighted = acquired(1, -1) * np.random.default_rng(0).random(SHAPE) * 0.6
    save("dwi.nii", np.stack([*[weighted] * 11, acquired(1, -1), 3 * weighted, acquired(1, -1)], -1), "j-")
    save("b0.nii", acquired(1, 1), "j")
    Path("dwi.bval").write_text("1000\n" * 10 + "\r\n")
    warnings = massreg("epi dwi.nii b0.nii -o without").err
    assert "dwi.bval was not used" in warnings
    assert "diffusion-weighted" in warnings
    Path("dwi.bval").write_text("1000 " * 11 + "5 995.5 0\n")
    assert not massreg("epi dwi.nii b0.nii -o out -q").err
    assert json.loads(Path("out/report.json").read_text())["down"]["frames_used"] == [11, 13]
    assert error(load("out/shift.nii")) < 0.05


@pytest.mark.parametrize(
    ("stated", "seconds"),
    [
        ({"EffectiveEchoSpacing": 0.001}, 0.031),
        ({"EffectiveEchoSpacing": 0.001, "PhaseEncodingDirection": "i-"}, 0.023),
        ({"EffectiveEchoSpacing": 0.001, "ReconMatrixPE": 51, "EstimatedTotalReadoutTime": 0.9}, 0.05),
        ({"EstimatedTotalReadoutTime": 0.04, "EstimatedEffectiveEchoSpacing": 0.001}, 0.04),
        ({"EstimatedEffectiveEchoSpacing": 0.001}, 0.031),
        ({"BandwidthPerPixelPhaseEncode": 31.25}, 0.031),
        ({"EchoTime": 0.03}, None),
    ],
)
def test_each_way_to_state_the_readout_time(massreg, stated, seconds):
    save("a.nii", np.ones(SHAPE))
    Path("a.json").write_text(json.dumps({"PhaseEncodingDirection": "j"} | stated))
    assert read_encoding(Path("a.nii")).readout_time == pytest.approx(seconds)


def test_fsls_x_runs_against_i_in_a_right_handed_file(massreg):
    assert np.linalg.det(AFFINE) < 0
    save("left.nii", np.ones(SHAPE))
    save("right.nii", np.ones(SHAPE), "x", flip=0)
    given = ["x", opposite("x"), "i", "y-"]
    assert [read_encoding(Path("left.nii"), each).direction for each in given] == ["i", "i-", "i", "j-"]
    assert [read_encoding(Path("right.nii"), each).direction for each in given] == ["i-", "i", "i", "j-"]
    assert read_encoding(Path("right.nii")).direction == "i"  # a sidecar counts along the file's own axes


def test_a_series_with_the_wrong_polarity_is_doubted(massreg):
    save("PA.nii", acquired(1, 1), "j")
    save("AP.nii", acquired(1, -1), "j-")
    save("bold.nii", np.sqrt(abs(acquired(1, -1))), "j")  # of another contrast
    assert "doubt: bold.nii is said" in massreg("epi AP.nii PA.nii -o out --apply bold.nii").err
    assert json.loads(Path("out/report.json").read_text())["remedies"][0]["kind"] == "polarity"
    later = "epi --field out/field_hz.nii -o later --apply bold.nii --overwrite"
    assert "--apply-direction j-" in massreg(later).err
    assert not massreg(later + " --apply-direction j-").err


@pytest.mark.parametrize(
    ("factor", "sidecar", "flags", "intent"),
    [
        (1, None, "", 0),
        (1, None, "", 2018),
        (2 * np.pi, "rad/s", "", 0),
        (2 * np.pi, "Hz", "--field-unit rad/s", 0),
        (1 / 42.577e6, "T", "", 0),
        *((1, None, "", intent) for intent in (2006, 2007, 2008, 2009, 2016, 2017)),
    ],
)
def test_the_field_of_another_tool(massreg, factor, sidecar, flags, intent):
    save("bold.nii", acquired(1, -1), "j-")
    field = nibabel.Nifti1Image(truth(SHAPE)[1] / 0.05 * factor, AFFINE)
    field.header["intent_code"] = intent
    field.to_filename("field.nii")
    if sidecar:
        Path("field.json").write_text(json.dumps({"Units": sidecar}))
    command = f"epi --field field.nii --apply bold.nii -o out {flags}"
    if intent not in (0, 2018):
        assert "--fout" in massreg(command, code=2).err
        return
    assert ("Hz was assumed" in massreg(command).err) == (not sidecar and not intent)
    assert off_truth("out/bold_corrected.nii") < 0.04
