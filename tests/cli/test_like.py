"""A report tells given options from chosen ones, and `--like` repeats a run from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_massreg import Deformation
from napari_massreg.cli import register
from napari_massreg.cli.flags import Parser, keywords
from napari_massreg.workflows.given import as_flags, read_given

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def pair(massreg):
    rng = np.random.default_rng(0)
    ground = 4000 * ndimage.gaussian_filter(rng.random((48, 56)) ** 8, 2)
    np.save("r.npy", rng.poisson(ground[:, 2:-4]))
    np.save("t.npy", rng.poisson(ground[:, 4:-2]))


def report(folder):
    return json.loads(Path(folder, "report.json").read_text())


def motion(folder):
    return Deformation.load(f"{folder}/deformation.massreg").displacement


@pytest.mark.usefixtures("pair")
def test_like_repeats_a_run_from_what_it_was_given_and_a_flag_wins(massreg):
    massreg("register r.npy t.npy -o first --preset track --lam 2 --spacing 2 1 --no-page")
    first = report("first")
    assert first["given"] == {"options": {"preset": "track", "lam": 2}, "reading": {"spacing": [2, 1]}}
    assert first["options"]["alpha"] > 0
    massreg("register r.npy t.npy -o again --like first --no-page")
    np.testing.assert_array_equal(motion("again"), motion("first"))
    massreg("register r.npy t.npy -o other --like first/report.json --lam 0 --no-page")
    assert report("other")["given"] == {"options": {"preset": "track"}, "reading": {"spacing": [2, 1]}}


@pytest.mark.usefixtures("pair")
def test_like_names_what_is_no_run(massreg):
    assert "r.npy holds no options" in massreg("register r.npy t.npy -o out --like r.npy", code=2).err
    shutil.copytree(SAVED / "register-1", "later")
    Path("later/report.json").write_text(json.dumps(report("later") | {"given": {"options": {"new": 1}}}))
    assert "from a later" in massreg("register r.npy t.npy -o out --like later", code=2).err


def test_an_early_report_gives_its_options_without_the_chosen_ones(tmp_path):
    content = report(SAVED / "register-1")
    content["options"] |= {"preset": "motion", "lam": 3.0, "alpha": 0.01, "curvature": 4.0, "floor": 0.0}
    (tmp_path / "report.json").write_text(json.dumps(content))
    earlier = read_given(tmp_path)
    assert earlier.settings == {"preset": "motion", "lam": 3}
    assert "chosen anew" in earlier.warnings[0]
    assert read_given(SAVED / "series-command-1").warnings == ()


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    offset=st.floats(allow_nan=False, allow_infinity=False), folds=st.booleans(), size=st.floats(1e-9, 1e9)
)
def test_flags_come_back_as_the_keywords_that_they_were_made_from(offset, folds, size):
    wanted = {"offset": offset, "prevent_folds": folds, "spacing": [size, 1.0], "ignore_geometry": True}
    register.add_flags(parser := Parser())
    found = keywords(parser.parse_args(["r", "t", "-o", "out", *as_flags(wanted)]))
    assert {name: found[name] for name in wanted} == wanted
