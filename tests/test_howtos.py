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
    found, motions = run("timelapse")
    series, trace = found["series"], found["trace"]
    assert (series.converged, found["doubted"]) == (True, [])
    assert found["after"] > found["before"] + 0.3
    # Each pixel of the reference must show one place of the specimen in all frames.
    places = np.array(
        [
            each.warp(np.indices(u.shape[1:]) + u, "intensity")
            for each, u in zip(series.deformations, motions, strict=True)
        ]
    )
    assert np.linalg.norm(places - places.mean(axis=0), axis=1)[:, series.valid].mean() < 0.15
    np.testing.assert_allclose(trace / trace.mean(), np.linspace(1, 0.5, 30) / 0.75, rtol=0.08)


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
