"""Turn an earlier result into a starting point for the solver."""

import numpy as np

from ..core.grid import Grid
from ..deformation import Deformation, elastic_displacement
from ..result import Result
from .model.constraint import MassConstraint
from .model.material import Material, material_of
from .settings import SolverSettings
from .sqp import StartingPoint
from .transfer import resize_displacement


def resumed(
    initial: Result | Deformation,
    grids: list[Grid],
    densities: tuple[np.ndarray, np.ndarray],
    material: Material,
    settings: SolverSettings,
) -> tuple[list[Grid], StartingPoint]:
    """The grids to solve on, and the start on the coarsest of them.

    A solution for other images, such as a neighbouring frame, or for a very different material is right
    only in its coarse features; its fine ones would hold the solver in a poor minimum.
    """
    grid, deformation = grids[0], initial.deformation if isinstance(initial, Result) else initial
    state = initial._state if isinstance(initial, Result) else None
    if isinstance(initial, Result) and state and all(map(np.allclose, initial.densities, densities)):
        change = material.stiffness(grid) / material_of(initial.options).stiffness(grid)
        if max(change, 1 / change) <= settings.similar_stiffness:
            return [grid], state
        return grids, _without_multiplier(state.u, grid, grids[-1], settings)
    u = state.u if state else _on_faces(grid, elastic_displacement(deformation))
    constraint = MassConstraint(grid, *densities)
    left, whole = (np.linalg.norm(constraint.evaluate(each).residual) for each in (u, np.zeros_like(u)))
    if left <= settings.already_matched * whole:
        grids = [grid]
    return grids, _without_multiplier(u, grid, grids[-1], settings)


def _without_multiplier(u: np.ndarray, source: Grid, target: Grid, settings: SolverSettings) -> StartingPoint:
    return StartingPoint(resize_displacement(u, source, target), target.zeros(), settings.first_epsilon)


def _on_faces(grid: Grid, at_centres: np.ndarray) -> np.ndarray:
    u = grid.zeros(grid.ndim)
    for axis, component in enumerate(at_centres):
        layers = np.moveaxis(component, axis, 0)
        np.moveaxis(grid.inner_faces(u, axis), axis, 0)[...] = (layers[1:] + layers[:-1]) / 2
    return u
