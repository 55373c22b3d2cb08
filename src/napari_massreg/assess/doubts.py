"""Say when a result may be wrong, and why. docs/doubts.md has the reasoning and the measured rates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from ..options import Options, given_values
from .brightfield import is_brightfield_taken_as_mass
from .comparison import Comparison
from .doubt import Doubt
from .flow_check import FlowCheck, check_against_flow

_IDENTICAL = 1e-6  # a mismatch that leaves nothing to doubt
# By chance, the correlation of n cells reaches about 12/√n over all shifts, and 16/√n under a smooth map.
_CHANCE_BY_SHIFT, _CHANCE_BY_MAP = 17.0, 25.0
_SURE_CORRELATION = 0.6  # beyond chance, however few the cells
_SAME_TEXTURE = 0.9  # a correlation at which the flow can be trusted
_LOST_STRUCTURE = 0.7  # of the correlation that the flow or a shift reaches
_NEGLIGIBLE_DISTANCE = 0.1  # pixels
_DISTANCE_IF_UNMATCHED = ((0.5, 2.0), (0.35, 4.0))  # limits of (r, m) in `_departs_from_flow`
_DISTANCE_IF_TRUSTED = 0.55  # the limit of r alone
_BORDER_CROSSING = 0.5  # pixels
_TURN_GAIN = 1.3  # the best turn's score over the best shift's
_NOTABLE_OFFSET = 0.25  # of the reference's mean
_LITTLE_OVERLAP = 0.25  # of the smaller mask
_NO_BETTER = 0.999  # of the mismatch without motion


def doubts(comparison: Comparison, before: float, after: float, options: Options) -> tuple[Doubt, ...]:
    """All doubts about a finished run, whose mismatch went from ``before`` to ``after``."""
    if max(before, after) < _IDENTICAL:
        return ()
    check = check_against_flow(comparison)
    if _is_unrelated(check):
        finding = "The images share no structure, so the deformation means nothing."
        advice = "Check that they show the same specimen, and that neither is blank."
        return (Doubt.from_parts("unrelated", finding, advice),)
    unmatched_before, unmatched_after = 1 - check.correlation_unmoved, 1 - check.correlation_by_map
    is_no_better = after > _NO_BETTER * before and unmatched_after > _NO_BETTER * unmatched_before
    return (
        *_brightfield(comparison, options),
        *_wrong_motion(comparison, check, options, is_no_better),
        *_little_overlap(comparison),
        *_folds(comparison, options),
    )


def _remedied(kind: str, finding: str, remedy: dict[str, Any], action: str, effect: str) -> Doubt:
    """A doubt whose advice is to run again with the options ``remedy``, which have that ``effect``."""
    settings = ", ".join(f"{name}={value!r}" for name, value in remedy.items())
    return Doubt.from_parts(kind, finding, f"Register again with {settings}, which {effect}.", remedy, action)


def _brightfield(comparison: Comparison, options: Options) -> Iterator[Doubt]:
    if is_brightfield_taken_as_mass(comparison, only_if_shaded=not _tracking_remedy(options)):
        yield _remedied(
            "bright ground",
            "The specimen is dark on a bright background, as in brightfield. The background was taken for "
            "mass, which smudges the warped image.",
            {"contrast": "dark"},
            "Take dark as mass",
            "takes the stain for mass",
        )


def _wrong_motion(
    comparison: Comparison, check: FlowCheck, options: Options, is_no_better: bool
) -> Iterator[Doubt]:
    """At most one doubt about the motion itself."""
    if not _departs_from_flow(check):
        if is_no_better:
            finding = (
                "The fit is no better than no motion: either nothing moved, or the motion was not found."
            )
            yield Doubt.from_parts("no better", finding, "If you can see a motion, add landmarks.")
    elif remedy := _tracking_remedy(options):
        kind, finding, effect = _likeliest_cause(comparison, check)
        action = "Track motion instead" if "preset" in remedy else "Let tissue leave and brightness change"
        yield _remedied(kind, finding, remedy, action, effect)
    else:
        finding = f"The images do not show the motion clearly. {_not_followed(check)}"
        yield Doubt.from_parts("undetermined", finding, "Add landmarks, or mask out what has no counterpart.")


def _little_overlap(comparison: Comparison) -> Iterator[Doubt]:
    covered = comparison.covered.mean()
    smaller_mask = min(1.0 if mask is None else mask.mean() for mask in comparison.pair.masks)
    if covered < _LITTLE_OVERLAP * smaller_mask:
        finding = (
            f"The template covers only {covered:.0%} of the reference, and so little can match by chance."
        )
        yield Doubt.from_parts("little overlap", finding, "Check the result by eye, or add landmarks.")


def _folds(comparison: Comparison, options: Options) -> Iterator[Doubt]:
    if not (count := np.count_nonzero(comparison.deformation.folded)):
        return
    pixels = "1 pixel" if count == 1 else f"{count:,} pixels"
    finding = f"The map folds over itself in {pixels}, which tissue cannot do."
    if options.prevent_folds:
        yield Doubt.from_parts("folds", finding, "Do not rely on the result near the folds.")
    else:
        yield _remedied(
            "folds", finding, {"prevent_folds": True}, "Prevent folds", "keeps the map one to one"
        )


def _tracking_remedy(options: Options) -> dict[str, Any]:
    """The options to change so that tissue may leave the view and mass may change. Empty if both may."""
    if options.boundary == "open" and options.sources != "none":
        return {}
    remedy: dict[str, Any] = {} if options.preset == "track" else {"preset": "track"}
    given = given_values(options)  # these win over any preset
    for name, hindrances, value in (
        ("boundary", ("fixed", "sliding"), "open"),
        ("sources", ("none",), "auto"),
        ("alpha", (0,), None),
        ("polish", (True,), False),
    ):
        if given.get(name) in hindrances:
            remedy[name] = value
    return remedy


def _is_unrelated(check: FlowCheck) -> bool:
    """Whether neither the map, nor any shift or turn, aligns the structure better than chance does."""

    def beyond_chance(factor: float, cells: float) -> float:
        return min(factor / np.sqrt(cells), _SURE_CORRELATION)

    if check.correlation_by_map > beyond_chance(_CHANCE_BY_MAP, check.overlap * check.grid.cell_count + 1):
        return False
    least = beyond_chance(_CHANCE_BY_SHIFT, check.search.grid.cell_count)
    return check.best_shift.score < least and check.best_turn.score < least


def _departs_from_flow(check: FlowCheck) -> bool:
    """Whether the map fails to follow the structure.

    Let r be the map's distance from the flow, over the flow's length. Let m = (1 − c_map)/(1 − c_flow), with
    the correlations c, say how many times as much the map leaves unmatched. Where the images differ in more
    than motion, the flow is wrong too, so a large r counts only with a large m.
    """
    if check.distance < _NEGLIGIBLE_DISTANCE:
        return False
    by_map, by_flow = check.correlation_by_map, check.correlation_by_flow
    r, m = check.distance / (check.flow_length + 1e-30), (1 - by_map) / (1 - by_flow + 1e-6)
    return (
        by_map < _LOST_STRUCTURE * max(by_flow, check.best_shift.score)
        or any(r > most_r and m > most_m for most_r, most_m in _DISTANCE_IF_UNMATCHED)
        # Noise holds both correlations down, so that m says nothing.
        or (r > _DISTANCE_IF_TRUSTED and (by_flow > _SAME_TEXTURE or check.is_noisy))
        or (by_map < _SURE_CORRELATION and _is_turned(check) and by_map < check.best_turn.score)
    )


def _is_turned(check: FlowCheck) -> bool:
    """Whether a turn aligns the structure clearly better than any shift."""
    by_shift = check.best_shift.score
    return by_shift < _SURE_CORRELATION and check.best_turn.score > _TURN_GAIN * by_shift


def _pixels(length: float) -> str:
    return f"{length:.0f} px" if length >= 10 else f"{length:.2g} px"


def _not_followed(check: FlowCheck) -> str:
    return (
        f"The structure moved by about {_pixels(check.flow_length)}, "
        f"and this map misses that by {_pixels(check.distance)}."
    )


def _likeliest_cause(comparison: Comparison, check: FlowCheck) -> tuple[str, str, str]:
    """Why a map does not follow the structure: the doubt's kind, its finding, and the remedy's effect."""
    if _is_turned(check):
        finding = f"The specimen is turned by about {abs(check.best_turn.degrees):.0f}°, and this map is not."
        return "turned", finding, "finds the turn"
    if comparison.closed and check.border_crossing > _BORDER_CROSSING:
        finding = (
            f"Tissue moves about {_pixels(check.border_crossing)} across the image's border. This map keeps "
            "it inside, and squeezes it instead."
        )
        return "border", finding, "lets tissue leave the view"
    if (offset := _likely_offset(comparison)) is not None:
        finding = (
            f"Nothing in the images is darker than about {offset:.4g}. If the camera adds that value, "
            "it was taken for mass, and holds the map back."
        )
        return "offset", finding, "ignores an offset"
    finding = f"The images were matched by squeezing, not by moving. {_not_followed(check)}"
    return "squeezed", finding, "allows for noise and for changes of brightness"


def _likely_offset(comparison: Comparison) -> float | None:
    """The darkest level of both images, if they share it and it is far above 0."""
    pair = comparison.pair
    if pair.scale.contrast == "dark" or any(mask is not None for mask in pair.masks):
        return None
    low, high = sorted(
        float(ndimage.uniform_filter(image, 5).min()) for image in (pair.reference, pair.template)
    )
    return low + pair.scale.offset if low > max(_NOTABLE_OFFSET * pair.reference.mean(), 0.9 * high) else None
