import numpy as np
import pytest

from napari_massreg import Deformation, iterate, register
from pairs import assert_trustworthy, blobs, moving_blobs, smooth_motion

REFERENCE, TEMPLATE = moving_blobs((80, 84))


@pytest.fixture(scope="module")
def earlier():
    return register(REFERENCE, TEMPLATE)


def levels(result):
    return {record.level for record in result.history}


def test_a_new_lambda_needs_only_the_finest_level(earlier):
    cold, warm = (register(REFERENCE, TEMPLATE, lam=1, initial=each) for each in (None, earlier))
    assert_trustworthy(warm, TEMPLATE)
    assert levels(warm) == {0}
    assert len(warm.history) <= len(cold.history) / 2
    assert warm.energy == pytest.approx(cold.energy, rel=0.005)


def test_a_very_different_lambda_ends_no_higher_than_a_cold_run(earlier):
    cold, warm = (register(REFERENCE, TEMPLATE, lam=50, initial=each) for each in (None, earlier))
    assert levels(warm) == levels(cold)
    assert warm.energy <= 1.01 * cold.energy


def test_the_earlier_result_is_left_as_it_was(earlier):
    first, second = (register(REFERENCE, TEMPLATE, lam=1, initial=earlier) for _ in range(2))
    assert np.array_equal(first.warped, second.warped)


def test_a_loaded_deformation_serves(earlier, tmp_path):
    earlier.deformation.save(tmp_path / "earlier.massreg")
    warm = register(REFERENCE, TEMPLATE, initial=Deformation.load(tmp_path / "earlier.massreg"))
    assert levels(warm) == {0}
    assert warm.energy == pytest.approx(earlier.energy, rel=0.005)


def test_a_neighbouring_frame_starts_the_coarsest_level(earlier):
    reference = blobs(TEMPLATE.shape, moved=smooth_motion(TEMPLATE.shape, 0.055))
    cold, warm = (register(reference, TEMPLATE, initial=each) for each in (None, earlier))
    assert warm.history[0].residual < 0.8 * cold.history[0].residual
    assert warm.energy == pytest.approx(cold.energy, rel=0.01)


def test_a_cancelled_run_can_be_resumed(earlier):
    warm = register(REFERENCE, TEMPLATE, initial=next(iterate(REFERENCE, TEMPLATE)).result)
    assert_trustworthy(warm, TEMPLATE)
    assert warm.energy == pytest.approx(earlier.energy, rel=0.01)


def test_a_start_without_the_same_prealignment_is_set_aside(earlier):
    cold, warm = (register(REFERENCE, TEMPLATE, prealign="rigid", initial=each) for each in (None, earlier))
    assert np.array_equal(warm.warped, cold.warped)


def test_a_start_that_cannot_be_used_is_reported():
    pair = moving_blobs((16, 16))
    plain = register(*pair)
    assert "initial was not used" in register(*pair, initial=plain, prealign="rigid").warnings[0]
    assert register(*pair, initial=plain).warnings == ()
