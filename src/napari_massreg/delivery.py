"""From a solver's map to the images and figures that the user gets."""

import numpy as np

from .assess.comparison import compare
from .assess.doubts import doubts
from .core.compiled import serial_blas
from .core.pair import Pair
from .options import Options
from .result import Record, Result, Status
from .update import Update

_NOTABLE_LOSS = 1e-6
_LOST_BY_ROUNDING = 1e-13


def delivered(pair: Pair, update: Update, history: tuple[Record, ...]) -> Result:
    with serial_blas():
        solution = update.solution()
        options = solution.options
        comparison = compare(pair, solution.deformation, options.boundary != "open", may_hide_offset(options))
        difference = comparison.difference()
        before, after = comparison.mismatch_before(), comparison.mismatch(difference)
        found = () if update.status is Status.UNFINISHED else doubts(comparison, before, after, options)
    keeps_all = comparison.closed and not options.prealign
    lost, warnings = 0.0 if keeps_all else _lost_fraction(pair.template, comparison.carried), pair.warnings
    if lost > _NOTABLE_LOSS and comparison.closed:
        warnings += (f"Prealigning moved {100 * lost:.3g}% of the template's mass out of the field of view.",)
    return Result(
        status=update.status,
        residual=solution.record.residual,
        energy=solution.record.energy,
        mass_factor=solution.mass_factor,
        offset=pair.scale.offset,
        warnings=warnings,
        options=options,
        deformation=solution.deformation,
        densities=solution.densities,
        history=history,
        warped=pair.scale.from_mass(comparison.carried),
        difference=difference,
        mass_outside=lost,
        mismatch_before=before,
        mismatch_after=after,
        doubts=found,
        _state=solution.state,
        _comparison=comparison,
    )


def may_hide_offset(options: Options) -> bool:
    return options.sources != "none" and options.offset is None and options.contrast == "bright"


def _lost_fraction(template: np.ndarray, carried: np.ndarray) -> float:
    peak = abs(template).max()  # no sum may overflow
    lost = float(1 - (carried / peak).sum() / (template / peak).sum())
    return lost if abs(lost) > _LOST_BY_ROUNDING else 0.0
