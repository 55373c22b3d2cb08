"""The colour scales keep noise faint, and show a real misalignment."""

import numpy as np
import pytest
from scipy import ndimage

from napari_massreg import Status
from napari_massreg.workflows.colours import DIFFERENCE, difference_limit, display_range
from napari_massreg.workflows.verdict import Verdict, verdict_of, worst


def opacity(difference, limit):
    table = DIFFERENCE.rgba()[:, 3]
    return np.interp(difference, np.linspace(-limit, limit, len(table)), table)


def discs(shape, seed=0):
    return 100.0 * (ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5) > 0)


@pytest.mark.parametrize("shape", [(200, 200), (40, 60, 60), (900, 700)])
@pytest.mark.parametrize("noise", [0, 5, 15])
def test_noise_is_faint_and_a_misplaced_edge_is_not(shape, noise):
    rng, clean = np.random.default_rng(1), discs(shape)
    moved = np.roll(clean, 3, -1)
    reference = clean + rng.normal(0, noise, shape)
    difference = moved + rng.normal(0, noise, shape) - reference
    shown = opacity(difference, difference_limit(reference, difference))
    assert shown[moved == clean].mean() < 0.08
    assert shown[moved != clean].mean() > 0.7


def test_neither_a_hot_pixel_nor_a_poor_match_widens_the_scale():
    reference = discs((200, 200))
    limit = difference_limit(reference, np.zeros_like(reference))
    difference = discs((200, 200), seed=2) - reference
    reference[5, 5], reference[9, 9] = 1e6, np.nan
    assert difference_limit(reference, difference) == limit == 50


def test_sparse_spots_are_not_saturated():
    image = np.random.default_rng(0).normal(10, 1, (300, 300))
    image[::30, ::30] = 500
    assert display_range(image)[1] == 500


@pytest.mark.parametrize("image", [np.zeros((2, 2)), np.full((8, 8), np.nan), np.full((5, 5), 7, np.uint8)])
def test_a_blank_image_has_a_scale(image):
    assert 0 < difference_limit(image, image) < np.inf


def test_only_a_converged_run_without_doubts_is_fine():
    assert [status for status in Status if verdict_of(status) is Verdict.FINE] == [Status.CONVERGED]
    assert verdict_of("converged", ["why"]) is Verdict.DOUBTFUL
    assert worst([Verdict.DOUBTFUL, verdict_of("failed"), verdict_of("stalled")]) is Verdict.FAILED
