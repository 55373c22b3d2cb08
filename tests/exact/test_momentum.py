import numpy as np
import pytest

from exact.model import oracles
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.momentum import Momentum
from napari_massreg.exact.problem import Problem
from pairs import moving_blobs

GRID = Grid((12, 14), (1.0, 1.0))
PROBLEM = Problem(GRID, *np.divide(moving_blobs(GRID.shape), 10), Material(), prevent_folds=True)
SMOOTH = 0.01 * oracles.sampled(GRID, oracles.wave, oracles.wave)
NEARLY_FOLDING = 0.45 * GRID.is_unknown * (-1) ** np.indices(GRID.padded)[0].ravel() * [[1], [0]]


@pytest.mark.parametrize(
    ("step", "least_at", "expected"), [(SMOOTH, 5, 1.6), (SMOOTH, 1.2, 1), (NEARLY_FOLDING, 5, 1)]
)
def test_it_goes_on_along_the_last_step_if_that_gains_and_folds_few_cells(step, least_at, expected):
    def merit(iterate):
        return np.square(iterate.u - least_at * step).sum()

    momentum = Momentum(PROBLEM)
    assert not momentum.ahead_of(PROBLEM.at(0 * step), merit).u.any()
    np.testing.assert_allclose(momentum.ahead_of(PROBLEM.at(step), merit).u, expected * step)
