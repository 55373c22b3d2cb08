"""The figures that say whether a registration worked, in words."""

import numpy as np
import pint

from ...result import Result, Status
from ..layers.output_grid import OutputGrid
from .maps import warp_density
from .places import MOST_REGIONS, counted
from .registered import FrameResult


def flag_for(status: Status) -> str:
    return {Status.CONVERGED: "", Status.UNFINISHED: "unfinished"}.get(status, "not converged")


def verdict(result: Result, seconds: float) -> str:
    """One line on how a run ended."""
    folds = counted(int(result.deformation.folded.sum()), "folded cell")
    ending = flag_for(result.status).capitalize() or "Converged"
    return f"{ending}: residual {result.residual:.2g}, {folds}, {seconds:.1f} s."


def remarks(result: Result) -> list[str]:
    """What else the user should know of a result."""
    lines = [] if result.converged else [result.status.message]
    if result.options.preset == "motion" and result.options.alpha is not None:
        lines.append(f"α = {result.options.alpha:.3g}. Noise is left unmatched, so a residual remains.")
    lost = f"{100 * result.mass_outside:.3g}%"
    if result.mass_outside and not any(lost in warning for warning in result.warnings):
        lines.append(f"Prealigning moved {lost} of the template's mass out of the field of view.")
    return [*lines, *result.warnings]


def figures(outcome: FrameResult, grid: OutputGrid, regions: int) -> str:
    deformation, fit, lines = outcome.deformation, outcome.fit, []
    if fit is not None:
        lines.append(
            f"{fit.flag.capitalize() or 'Converged'}: residual {fit.residual:.2g}, energy {fit.energy:.4g}"
        )
    if outcome.images is not None:
        template = outcome.images[1]
        warped = warp_density(deformation, template) if outcome.result is None else outcome.result.warped
        lines.append(f"Total: {template.sum():.9g} before, {warped.sum():.9g} after")
    lines.append(f"Jacobian: {deformation.jacobian.min():.3g} to {deformation.jacobian.max():.3g}")
    folds = f"{counted(int(deformation.folded.sum()), 'cell')} in {counted(regions, 'region')}"
    listed = f" (the largest {MOST_REGIONS} are listed)" if regions > MOST_REGIONS else ""
    lines.append(f"Folds: {folds if regions else 'none'}{listed}")
    largest = np.linalg.norm(np.tensordot(grid.steps, deformation.displacement, 1), axis=0).max()
    lines.append(f"Largest displacement: {largest:.3g} {_unit_name(grid)}")
    return "\n".join(lines)


def _unit_name(grid: OutputGrid) -> str:
    if grid.unit == "pixel":  # napari's default, whatever the scale
        return "px" if set(grid.spacing) == {1.0} else "world units"
    return format(pint.get_application_registry().Unit(grid.unit), "~P")
