"""Real pairs whose motion is known, against the best error of elastix, ANTs and optical flow."""

import numpy as np
import pytest

from napari_massreg import register
from pairs import assert_trustworthy

pytestmark = pytest.mark.slow


def tracked(shared_data, name):
    pair = dict(np.load(shared_data / "truth" / f"{name}.npz"))
    result = register(pair["reference"], pair["template"], pair["spacing"], preset="track")
    assert result.converged
    assert not result.deformation.folded.any()
    assert result.doubts == ()
    return pair, result.deformation


def test_the_speckle(shared_data):
    pair, deformation = tracked(shared_data, "speckle_2d")
    missed = (deformation.displacement - pair["true_displacement"])[:, 20:-20, 20:-20]
    assert np.sqrt(np.square(missed).sum(axis=0).mean()) < 0.038


@pytest.mark.parametrize(("name", "best_peer"), [("liver_mri_3d", 6.15), ("lung_ct_3d", 1.60)])
def test_organs_that_slide(shared_data, name, best_peer):
    pair, deformation = tracked(shared_data, name)
    missed = deformation.to_template(pair["reference_points"]) - pair["template_points"]
    assert np.linalg.norm(missed * pair["spacing"], axis=1).mean() < best_peer


@pytest.mark.parametrize("preset", ["exact", "motion", "track"])
def test_the_epi_pair_carries_no_doubt(load_pair, preset):
    assert register(*load_pair("ge_epi_pepolar_2d"), preset=preset).doubts == ()


@pytest.mark.parametrize(
    "name", ["mni_gm_z100_z103_2d", "brainweb_t1_z30_z31_2d", "ge_epi_pepolar_2d", "itk_ratlung_2d"]
)
def test_polish_matches_the_delivered_image(load_pair, name):
    reference, template, spacing = load_pair(name)
    result = register(reference, template, spacing, polish=True)
    assert_trustworthy(result, template)
    print(name, result.mismatch_after)
    assert result.mismatch_after <= 0.015
