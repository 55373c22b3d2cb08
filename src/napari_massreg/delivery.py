"""From a solver's map to the images and figures that the user gets."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .assess.comparison import Comparison, compare
from .assess.doubts import doubts
from .assess.landmarks import landmark_doubts
from .core.channels import Channels, joined
from .core.compiled import serial_blas
from .options import Options, warp_kind
from .result import Record, Result, Status
from .update import Update

_NOTABLE_LOSS = 1e-6
_LOST_BY_ROUNDING = 1e-13


def delivered(
    channels: Channels, update: Update, history: tuple[Record, ...], search: Callable[..., Any] | None = None
) -> Result:
    """The result of an update. Doubts are drawn from the channel that told the solver most.

    ``search`` makes the `ErrorSearch` of a map that is no exact match. It runs a solver, so it is passed in.
    """
    with serial_blas():
        solution = update.solution()
        options, leader = solution.options, list(channels.masses)[solution.channel]
        pair, closed = channels.pairs[leader], options.boundary != "open"
        leading = compare(pair, solution.deformation, closed, may_hide_offset(options), options.match)
        comparisons = [
            leading
            if each is pair
            else replace(leading, pair=each, carried=leading.deformation.warp(each.template))
            for each in channels.pairs
        ]
        is_density = warp_kind(options, solution.keeps_mass) == "density"
        shown = comparisons if is_density else list(map(_as_intensity, comparisons))
        differences = [each.difference() for each in shown]
        before = [each.mismatch_before() for each in comparisons]
        after = list(map(Comparison.mismatch, shown, differences))
        is_finished = update.status is not Status.UNFINISHED
        errors = None
        if search and options.alpha != 0:
            errors = search(channels, solution.deformation, options, solution.keeps_mass)
        rough = errors.roughly if errors else None
        found = doubts(leading, before[leader], after[leader], options, rough) if is_finished else ()
        found += tuple(landmark_doubts(solution.deformation, pair.landmarks)) if is_finished else ()
        whole = [_with_defects(each, "density") for each in comparisons]
        warped = whole if is_density else [_with_defects(each, "intensity") for each in shown]
    lost, warnings = (
        0.0 if closed and not options.prealign else _lost_fraction(whole),
        channels.warnings + solution.warnings,
    )
    if lost > _NOTABLE_LOSS and closed:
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
        warped=joined([each.pair.scale.from_mass(each.carried) for each in warped], channels.axis),
        difference=joined(differences, channels.axis),
        mass_outside=lost,
        mismatch_before=_pooled(before, comparisons),
        mismatch_after=_pooled(after, comparisons),
        doubts=found,
        keeps_mass=solution.keeps_mass,
        _state=solution.state,
        _comparison=leading,
        _channels=tuple(comparisons),
        _channel_axis=channels.axis,
        _find_errors=errors,
    )


def _as_intensity(comparison: Comparison) -> Comparison:
    """The comparison with a warp that keeps the template's values, not its mass."""
    return replace(comparison, carried=comparison.deformation.warp(comparison.pair.template, "intensity"))


def _with_defects(comparison: Comparison, kind: str) -> Comparison:
    """The comparison with the template as it was given. Its total is kept, a hot pixel's share included."""
    if (template := comparison.pair.template_with_defects) is None:
        return comparison
    carried = comparison.deformation.warp(template, kind)
    return replace(comparison, pair=replace(comparison.pair, template=template), carried=carried)


def may_hide_offset(options: Options) -> bool:
    """Whether the images may have a camera's offset that is to be estimated."""
    is_unknown = options.offset is None and options.contrast == "bright"
    return is_unknown and options.sources != "none" and options.match != "structure"


def _pooled(mismatches: list[float], comparisons: list[Comparison]) -> float:
    """The relative mismatch of all channels together, from that of each."""
    if len(mismatches) == 1:
        return mismatches[0]
    references = [each.pair.scale.above_offset(each.pair.reference)[each.covered] for each in comparisons]
    peak = max(abs(each).max(initial=0) for each in references) or 1.0  # squares of raw values may overflow
    weights = [np.square(each / peak).sum() + 1e-300 for each in references]
    return float(np.sqrt(np.average(np.square(mismatches), weights=weights)))


def _lost_fraction(comparisons: list[Comparison]) -> float:
    """The share of the template's mass, in all channels, that the warp leaves out."""
    peak = max(abs(each.pair.template).max() for each in comparisons)  # no sum may overflow
    carried = sum((each.carried / peak).sum() for each in comparisons)
    lost = float(1 - carried / sum((each.pair.template / peak).sum() for each in comparisons))
    return lost if abs(lost) > _LOST_BY_ROUNDING else 0.0
