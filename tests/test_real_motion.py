"""Real pairs whose motion is known, against the best error of elastix, ANTs and optical flow."""

import numpy as np
import pytest
from scipy import ndimage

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


def test_the_ventricles_and_the_scalp_of_a_head_in_two_contrasts_line_up(shared_data):
    """Fluid is dark in the reference, a T1 image, and bright in the template, one of proton density."""
    sitk = pytest.importorskip("SimpleITK")
    reference, template = (
        sitk.GetArrayFromImage(sitk.ReadImage(shared_data / "files" / f"CT_2D_head_{name}.mha")).astype(float)
        for name in ("fixed", "moving")
    )
    result = register(reference, template, preset="track")
    assert result.options.match == "structure"

    def overlaps(moved):
        """Dice's coefficients of the ventricles, and of the head's outer six pixels."""
        first, second = (ndimage.gaussian_filter(each, 0.7) for each in (reference, moved))
        ventricles = first[95:158, 95:160] < 75, second[95:158, 95:160] > 212
        heads = (ndimage.binary_fill_holes(each) for each in (first > 30, second > 80))
        scalps = [head & ~ndimage.binary_erosion(head, iterations=6) for head in heads]
        return [2 * (one & other).sum() / (one.sum() + other.sum()) for one, other in (ventricles, scalps)]

    before, after = overlaps(template), overlaps(result.deformation.warp(template, "intensity"))
    assert before[0] < 0.85 < 0.94 < after[0]
    assert after[1] > 0.85
