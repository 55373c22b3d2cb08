import pytest

from napari_massreg.core.grid import Grid
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.problem import Problem
from napari_massreg.exact.settings import DEFAULTS
from napari_massreg.exact.stabilisation import Stabilisation
from pairs import moving_blobs


def scales(lags, regularised=False):
    problem = Problem(Grid((6, 6), (1.0, 1.0)), *moving_blobs((6, 6)), Material(), True)
    stabilisation = Stabilisation(problem, 0.15, regularised)
    return [stabilisation.shrink(lags) or stabilisation.scale for _ in range(100)]


@pytest.mark.parametrize("lags", [False, True])
def test_epsilon_ends_at_its_least_whether_or_not_the_constraint_lags(lags):
    found = scales(lags)
    assert found == sorted(found, reverse=True)
    assert found[-1] == DEFAULTS.least_epsilon
    assert found.count(0.15) == (0 if lags else DEFAULTS.soft_steps)


def test_with_alpha_epsilon_stays_while_the_constraint_keeps_up():
    assert set(scales(lags=False, regularised=True)) == {0.15}
