from dataclasses import replace

import numpy as np
import pytest

from exact.model.oracles import random_displacement
from napari_massreg.core.boundary import FIXED, SLIDING
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.problem import Problem
from napari_massreg.exact.relaxation import relaxed
from napari_massreg.exact.settings import DEFAULTS
from pairs import moving_blobs

GRIDS = [
    Grid((7, 8), (1.0, 1.5), FIXED),
    Grid((8, 7), (1.0, 1.0), SLIDING),
    pytest.param(Grid((4, 5, 4), (2.0, 1.0, 1.0), FIXED), marks=pytest.mark.slow),
    pytest.param(Grid((4, 4, 5), (1.0, 1.0, 1.0), SLIDING), marks=pytest.mark.slow),
]


def posed(grid, sweeps):
    """A problem, a start with folds, and the merit function as the solver's own terms give it."""
    settings = replace(DEFAULTS, relaxation_sweeps=sweeps)
    problem = Problem(grid, *moving_blobs(grid.shape), Material(2.0), True, settings)
    start = problem.refit_fold_penalty(problem.at(random_displacement(grid, 0.6)))
    # So uneven a target keeps some simplices thin at the minimum.
    mass = problem.constraint.reference * np.random.default_rng(0).uniform(0.1, 2, grid.size)
    epsilon = np.full(grid.size, 0.01)

    def merit(u):
        at = problem.at(u)
        return (
            at.objective
            + np.sum((at.constraint.cells.volume * at.constraint.template - mass) ** 2 / epsilon) / 2
        )

    return problem, start, merit, lambda chosen: relaxed(problem, start, chosen, mass, epsilon, 1e-14)


@pytest.mark.parametrize("grid", GRIDS)
def test_sweeps_over_all_cells_end_where_the_merit_function_is_stationary(grid):
    _, start, merit, relax = posed(grid, 400)
    v = 1e-6 * random_displacement(grid, 1.0, 1)

    def slope(u):
        return merit(u + v) - merit(u - v)

    assert abs(slope(relax(grid.is_cell))) < 1e-5 * abs(slope(start.u))


@pytest.mark.parametrize("grid", GRIDS)
def test_a_sweep_moves_only_the_chosen_cells_faces_lowers_the_merit_and_folds_nothing(grid):
    problem, start, merit, relax = posed(grid, 1)
    chosen = np.arange(grid.size) == np.flatnonzero(start.folded)[0]
    u = relax(chosen)
    own_faces = np.array([chosen | np.roll(chosen, stride) for stride in grid.strides])
    np.testing.assert_array_equal(u != start.u, own_faces & grid.is_unknown)
    assert merit(u) < merit(start.u)
    assert not (problem.at(relax(grid.is_cell)).folded & ~start.folded).any()
