"""The solvers of an SQP step's linear system, and the choice between them."""

from dataclasses import replace
from functools import partial

from ...core.grid import Grid
from ...errors import InputError
from ..model.material import Material
from ..settings import DEFAULTS, SolverSettings
from .banded import factorisation_flops
from .direct import DirectSolver
from .matrix_free import MatrixFreeSolver
from .system import LinearSolver, SolverFactory


def check_linear_solver(name: str, ndim: int, exact: bool, curvature: bool = False) -> None:
    """Raise an `InputError` if the solver cannot serve such a problem."""
    if name != "fast" and ndim != 2:
        raise InputError(
            f"The linear solver {name!r} serves 2D images only: in 3D its assembled matrices outgrow the "
            "memory. Choose the linear solver 'fast'."
        )
    if name == "amg" and exact:
        raise InputError(
            "The linear solver 'amg' cannot serve an exact match. "
            "Set alpha (α) above 0, or choose the linear solver 'paper' or 'fast'."
        )
    if name == "paper" and curvature:
        raise InputError(
            "The linear solver 'paper' has no curvature term. "
            "Set curvature to 0, or choose the linear solver 'fast'."
        )


def solver_factory(name: str, exact: bool, settings: SolverSettings = DEFAULTS) -> SolverFactory:
    if name == "fast":
        return partial(_fast_solver, exact=exact, settings=settings)
    from . import paper  # pyamg takes a while to import

    solvers: dict[str, SolverFactory] = {
        "paper": paper.BlockTriangularSolver,
        "amg": paper.AlgebraicMultigridSolver,
    }
    return above_coarsest(solvers[name], settings)


def _fast_solver(grid: Grid, material: Material, exact: bool, settings: SolverSettings) -> LinearSolver:
    if exact:
        # The curvature that W leaves out grows with the multiplier, so with λ. More shear stands in for it.
        material = replace(material, shear=max(1.0, (1 + material.lam) / settings.most_bulk_ratio))
    return above_coarsest(partial(MatrixFreeSolver, settings=settings), settings)(grid, material)


def above_coarsest(make_solver: SolverFactory, settings: SolverSettings = DEFAULTS) -> SolverFactory:
    """Solve directly on the small grids, as the paper does, and by ``make_solver`` elsewhere."""

    def choose(grid: Grid, material: Material) -> LinearSolver:
        small = factorisation_flops(grid) <= settings.direct_flops
        return (DirectSolver if small else make_solver)(grid, material)

    return choose
