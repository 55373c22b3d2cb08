from dataclasses import replace

import numpy as np
import pytest

from exact.model import oracles
from napari_massreg import register
from napari_massreg.core.grid import Grid
from napari_massreg.exact.linear import assembly
from napari_massreg.exact.linear.direct import DirectSolver
from napari_massreg.exact.model.material import Material
from napari_massreg.exact.problem import Problem
from napari_massreg.exact.settings import DEFAULTS
from napari_massreg.exact.sqp import Sqp, StartingPoint, StoppingCriteria
from pairs import moving_blobs

GRID, MATERIAL = Grid((20, 22), (1.0, 1.0)), Material(1.0)


def run(criteria, solver=None, settings=DEFAULTS):
    problem = Problem(GRID, *moving_blobs(GRID.shape), MATERIAL, True, settings)
    start = StartingPoint(GRID.zeros(2), GRID.zeros(), settings.first_epsilon)
    return problem, list(Sqp(problem, solver or DirectSolver(GRID, MATERIAL), criteria, start))


@pytest.mark.parametrize("regularisation", [0.0, 0.05])
def test_the_end_meets_the_optimality_conditions(regularisation):
    problem, (*_, last) = run(StoppingCriteria(1e-10, 1e-8, regularisation, 100))
    iterate, p = last.iterate, last.multiplier
    jacobian = assembly.jacobian(problem.constraint.jacobian(iterate.constraint))
    force = assembly.stiffness(GRID, MATERIAL) @ iterate.u[GRID.is_unknown]
    reaction = jacobian.T @ (p - problem.constraint.weights @ p)[GRID.is_cell]
    assert last.converged
    assert abs(iterate.constraint.residual - regularisation * p).max() <= 1e-10
    assert np.linalg.norm(force + reaction) < 1e-3 * np.linalg.norm(force)


def test_feasibility_steps_converge_quadratically():
    _, iterations = run(StoppingCriteria(1e-12, 0.1, 0.0, 100))
    residuals = np.array([each.iterate.residual for each in iterations])
    assert iterations[-1].converged
    assert np.count_nonzero(residuals < 1e-3) <= 3


def test_a_feasible_iterate_is_not_converged_while_its_energy_moves():
    _, iterations = run(StoppingCriteria(1.0, 1e-4, 0.0, 100))
    assert iterations[0].iterate.residual < 1
    assert not iterations[0].converged
    assert iterations[-1].converged


def test_running_out_of_iterations_is_not_convergence():
    _, iterations = run(StoppingCriteria(1e-10, 1e-3, 0.0, 2))
    assert [(each.converged, each.stalled) for each in iterations] == [(False, False)] * 2


def test_directions_that_climb_stall_the_run():
    class Backwards(DirectSolver):
        def solve(self, system, forcing):
            direction = super().solve(system, forcing)
            return replace(direction, u=-direction.u)

    settings = replace(DEFAULTS, most_failures=3, relaxation_sweeps=0)  # relaxation would descend by itself
    _, iterations = run(StoppingCriteria(1e-3, 1e-3, 0.0, 100), Backwards(GRID, MATERIAL), settings)
    assert [(each.step_length, each.stalled) for each in iterations] == [(0, False), (0, False), (0, True)]


def test_the_reported_energy_leaves_the_curvature_out():
    result = register(*moving_blobs(GRID.shape), mu=2, lam=2, curvature=5, alpha=0.01)
    assert result.energy == pytest.approx(2 * oracles.elastic_energy(GRID, MATERIAL, result._state.u))
