"""The figures that say whether a registration worked, in words."""

import math

from ...result import Result
from ...series import FrameReport
from ...workflows.measure import displacement_length
from ...workflows.tiles import overview_map
from ...workflows.verdict import Verdict, verdict_of
from ...workflows.wording import mismatch_words
from .places import MOST_REGIONS, counted
from .registered import FitSummary, Registration


def remark_on(fit: FitSummary | None, flag: str) -> str:
    """What a table should say of a frame that is not to be trusted. ``flag`` is that of the whole."""
    return (
        flag if fit is None else " ".join([*[f"{fit.flag.capitalize()}."] * (not fit.converged), *fit.doubts])
    )


def fit_of(run: Result | FrameReport) -> FitSummary:
    before, after, residual, energy = (
        math.nan if value is None else value
        for value in (run.mismatch_before, run.mismatch_after, run.residual, run.energy)
    )
    return FitSummary(
        verdict_of(run.status, run.doubts).flag,
        (before, after),
        residual,
        energy,
        tuple(run.doubts),
        run.offset,
        isinstance(run, Result) or run.folded_cells > 0,
        run.keeps_mass is not False,
        run.options.match if isinstance(run, Result) else run.match,
    )


def mismatch_clause(before: float, after: float) -> str:
    """Empty for a series that an early release saved without its mismatch."""
    return "" if math.isnan(after) else f"Mismatch {mismatch_words(before, after)}. "


def ending(flag: str) -> str:
    return next((each.ending for each in Verdict if each.flag == flag), flag.capitalize())


def energy_words(energy: float) -> str:
    return f"{energy:.0f}" if 1e4 <= energy < 1e6 else f"{energy:.4g}"


def folds_words(count: int) -> str:
    return counted(count, "folded cell") if count else "no folds"


def remarks(result: Result) -> list[str]:
    """What else the user should know of a result."""
    lines = [] if result.converged else [result.status.message]
    if result.options.alpha:
        lines.append("Noise is left unmatched, so a mismatch remains.")
    lost = f"{100 * result.mass_outside:.3g}%"
    if result.mass_outside > 1e-6 and not any(lost in warning for warning in result.warnings):
        lines.append(f"{lost} of the template's mass lies outside the reference's view.")
    return [*lines, *result.warnings]


def figures(registration: Registration, time: int, regions: int, folded: int) -> str:
    """The map has ``folded`` cells in ``regions``. The ranges of a large one are those of an overview."""
    frame, lines = registration.frames[time], []
    deformation, fit, about = frame.deformation, frame.fit, "about " * registration.is_large
    deformation = overview_map(deformation) if registration.is_large else deformation
    if fit is not None:
        energy = f", energy {energy_words(fit.energy)}" * math.isfinite(fit.energy)
        lines.append(f"{mismatch_clause(*fit.mismatch)}{ending(fit.flag)}{energy}")
    elif registration.flag:
        lines.append(f"It was saved as {registration.flag}.")
    if frame.load_input is not None and frame.large is None and registration.kind(time) == "density":
        comparison = frame.comparison(registration.options)
        before, after = comparison.pair.template.sum(), comparison.carried.sum()
        lines.append(f"Mass: {before:.9g} before, {after:.9g} after")
    lines.append(f"Volume ratio: {about}{deformation.jacobian.min():.3g} to {deformation.jacobian.max():.3g}")
    folds = f"{counted(folded, 'cell')} in {counted(regions, 'region')}"
    listed = f" (the largest {MOST_REGIONS} are listed)" if regions > MOST_REGIONS else ""
    lines.append(f"Folds: {folds if regions else 'none'}{listed}")
    largest = displacement_length(deformation).max()
    lines.append(f"Largest displacement: {about}{largest:.3g} {registration.grid.unit_symbol}")
    return "\n".join(lines)
