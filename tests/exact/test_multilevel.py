from itertools import groupby

import numpy as np
import pytest

from exact.model.oracles import assert_close
from napari_massreg.core.grid import Grid
from napari_massreg.exact import continuation, multilevel
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.sqp import Sqp, StoppingCriteria
from napari_massreg.exact.transfer import interpolate_cells, resize_displacement
from pairs import moving_blobs

GRIDS = multilevel.pyramid(Grid((40, 44), (1.0, 1.0)), None)
CRITERIA = StoppingCriteria(1e-6, 0.003, 0.0, 100)


def solve():
    return list(multilevel.solve(GRIDS, moving_blobs(GRIDS[0].shape), Material(), True, CRITERIA))


@pytest.mark.parametrize(("levels", "sizes"), [(None, [40, 20, 10]), (2, [40, 20]), (9, [40, 20, 10, 5])])
def test_the_pyramid_is_as_deep_as_asked_where_the_image_allows(levels, sizes):
    assert [grid.shape[0] for grid in multilevel.pyramid(GRIDS[0], levels)] == sizes


def test_levels_run_from_coarse_to_fine_and_only_the_finest_meets_the_tolerance():
    by_level = [list(group) for _, group in groupby(solve(), lambda each: each.level)]
    assert [level[0].grid for level in by_level] == GRIDS[::-1]
    for level in by_level:
        assert [each.number for each in level] == list(range(1, len(level) + 1))
        assert level[-1].iteration.converged
    assert [level[-1].iteration.iterate.residual <= 1e-6 for level in by_level] == [False, False, True]


def test_a_level_starts_from_the_displacement_and_the_multiplier_below_it(monkeypatch):
    starts = {}

    def recording(problem, solver, criteria, start, *others):
        starts[problem.grid] = start
        return Sqp(problem, solver, criteria, start, *others)

    monkeypatch.setattr(continuation, "Sqp", recording)
    ends = {each.grid: each.iteration for each in solve()}
    fine, coarse = GRIDS[:2]
    assert_close(starts[fine].u, resize_displacement(ends[coarse].iterate.u, coarse, fine), 1e-12)
    assert_close(starts[fine].multiplier, interpolate_cells(ends[coarse].multiplier, coarse, fine), 1e-12)
    assert np.corrcoef(starts[fine].multiplier, ends[fine].multiplier)[0, 1] > 0.7


def test_a_coarse_image_keeps_the_mean_and_stays_positive():
    image = np.full(GRIDS[0].shape, 1e-3)
    image[10:20, 10:20] = 1
    coarse = multilevel.coarse_image(image, GRIDS[0], GRIDS[2])
    assert coarse.mean() == pytest.approx(image.mean())
    assert coarse.min() > 0
