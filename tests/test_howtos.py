"""The how-tos' own code, on generated data whose truth is known."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run():
    return runpy.run_path(Path(__file__).parents[1] / "docs" / "howtos.py")["run"]


def test_timelapse(run):
    found, motion = run("timelapse")
    last = found["last"]
    assert found["series"].converged
    assert found["doubted"] == []
    for deformation in (last.deformation, found["series"].deformations[-1]):
        assert np.linalg.norm(deformation.displacement - motion, axis=0)[last.covered].mean() < 0.2
    assert found["bleached"][36, 46] == pytest.approx(0.5, abs=0.05)


def test_gated_pet(run):
    found, wall = run("pet")
    plain, corrected = (
        np.linalg.norm(each / 160 - wall) for each in (found["gates"].sum(axis=0), found["corrected"])
    )
    assert corrected < 0.5 * plain


def test_lung_ct(run):
    found, lung = run("lung")
    assert found["result"].offset == -1000
    assert np.median(found["expansion"][lung]) == pytest.approx(1.25, abs=0.02)
