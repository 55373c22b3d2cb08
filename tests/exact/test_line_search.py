import numpy as np
import pytest

from exact.model import oracles
from napari_massreg.core.grid import Grid
from napari_massreg.exact.line_search import line_search
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.problem import Problem
from pairs import moving_blobs

GRID = Grid((12, 14), (1.0, 1.0))
PROBLEM = Problem(GRID, *moving_blobs(GRID.shape), Material(), prevent_folds=True)
SMOOTH = 0.01 * oracles.sampled(GRID, oracles.wave, oracles.wave)


def search(step, least_at, **options):
    """Along a parabola whose minimum is at the length ``least_at``."""

    def merit(iterate):
        return (np.vdot(iterate.u, step) / np.vdot(step, step) - least_at) ** 2

    start = PROBLEM.at(GRID.zeros(2))
    return line_search(PROBLEM, start, step, merit, -2 * least_at, **options)


def spike(height):
    u = GRID.zeros(2)
    GRID.faces(u, 0)[6, 7] = height
    return u


@pytest.mark.parametrize(("least_at", "expected"), [(1, 1), (0.6, 1), (0.5, 0.5), (0.1, 0.125)])
def test_the_step_is_halved_until_the_merit_falls_enough(least_at, expected):
    iterate, length = search(SMOOTH, least_at)
    assert length == expected
    np.testing.assert_array_equal(iterate.u, expected * SMOOTH)


def test_the_search_begins_at_the_given_length():
    assert search(SMOOTH, 1, length=0.25)[1] == 0.25


@pytest.mark.parametrize("least_at", [-1, np.nan])
def test_a_step_that_does_not_descend_is_not_taken(least_at):
    iterate, length = search(SMOOTH, least_at)
    assert length == 0
    assert not iterate.u.any()


def test_the_test_for_foldings_shortens_a_step_that_the_merit_accepts():
    folded, whole = search(spike(3), 1)
    unfolded, shortened = search(spike(3), 1, may_fold=False)
    assert (whole, shortened) == (1, 0.25)
    assert folded.folded_cells > unfolded.folded_cells == 0


def test_a_cell_that_may_fold_does_not_shorten_the_step():
    folded = search(spike(3), 1)[0].folded
    assert search(spike(3), 1, may_fold=folded)[1] == 1
    assert search(spike(3), 1, may_fold=~folded)[1] < 1


@pytest.mark.parametrize(("share", "expected"), [(0.3, (0.3, 1)), (2, (0.5, 0.5))])
def test_a_correction_is_taken_only_if_it_lowers_the_merit(share, expected):
    iterate, length = search(SMOOTH, 0.3, correct=lambda *_: PROBLEM.at(share * SMOOTH))
    assert length == expected[1]
    np.testing.assert_array_equal(iterate.u, expected[0] * SMOOTH)
