from unittest.mock import Mock

import numpy as np
import pytest

from napari_massreg import Options, Status
from napari_massreg.core.grid import Grid
from napari_massreg.exact import continuation, multilevel
from napari_massreg.exact.model.constraint import MassConstraint
from napari_massreg.exact.settings import DEFAULTS
from napari_massreg.run import Run
from pairs import assert_trustworthy, moving_blobs

PAIR = moving_blobs((22, 24))


def steps(struggling, **options):
    with pytest.MonkeyPatch.context() as patch:
        if struggling:
            patch.setattr(multilevel, "struggles", lambda level, residuals, last: len(residuals) == 2)
        return list(Run(*PAIR, (1.0, 1.0), Options(**options)))


@pytest.fixture
def lifts(monkeypatch):
    """The lift of each stage, and of each level that is posed."""
    seen, original = [], continuation.Level.coarse_schur

    def recording(level, lift):
        seen.append(lift)
        return original(level, lift)

    monkeypatch.setattr(continuation.Level, "coarse_schur", recording)
    return seen


def test_an_ordinary_pair_gets_no_lift(lifts):
    assert steps(struggling=False)[-1].result.converged
    assert lifts == [0, 0]


def test_a_level_that_struggles_lifts_all_levels_and_the_last_stage_solves_what_was_asked(lifts):
    result = steps(struggling=True)[-1].result
    assert lifts == [0, DEFAULTS.lifts[0], *DEFAULTS.lifts, 0]
    assert_trustworthy(result, PAIR[1])
    assert result.energy == pytest.approx(steps(struggling=False)[-1].result.energy, rel=0.01)


def test_every_stage_reports_the_residual_of_the_problem_that_was_asked():
    *unfinished, last = steps(struggling=True)
    asked = MassConstraint(Grid(PAIR[0].shape, (1.0, 1.0)), *last.result.densities)
    for step in (each for each in unfinished if each.level == 0):
        assert step.residual == pytest.approx(abs(asked.evaluate(step.result._state.u).residual).max())
        assert not step.result.converged
    assert np.all(np.diff([each.progress for each in (*unfinished, last)]) > 0)


def test_running_out_of_iterations_in_a_stage_is_not_convergence():
    last = steps(struggling=True, max_iterations=5)[-1]
    assert (last.level, last.iteration, last.result.status) == (0, 5, Status.MAX_ITERATIONS)


@pytest.mark.parametrize(
    ("count", "folds", "residual", "limit", "expected"),
    [
        (10, 3, 1.5, 100, True),
        (3, 3, 5.0, 100, True),
        (1, 201, 0.1, 100, True),
        (1, 200, 0.1, 100, False),
        (3, 3, 1.5, 100, False),
        (10, 0, 1.5, 100, False),
        (10, 3, 0.1, 100, False),
        (10, 3, 1.5, 15, False),
    ],
)
def test_a_level_struggles_if_folds_and_a_large_residual_last(count, folds, residual, limit, expected):
    level = Mock(
        settings=DEFAULTS, grid=Mock(cell_count=10_000), criteria=Mock(regularisation=0, max_iterations=limit)
    )
    last = Mock(iterate=Mock(folded_cells=folds), stalled=False)
    assert continuation.struggles(level, [residual] + [9.0] * (count - 1), last) == expected
