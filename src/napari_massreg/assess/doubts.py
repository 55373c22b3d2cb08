"""Say when a result may be wrong, and why. docs/doubts.md has the reasoning and the measured rates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from ..options import Options, given_values
from .brightfield import is_brightfield_taken_as_mass
from .comparison import Comparison
from .doubt import Doubt
from .signs import Signs, signs

_IDENTICAL = 1e-6  # a mismatch that leaves nothing to doubt
# By chance, the correlation of n cells reaches about 12/√n over all shifts, and 16/√n under a smooth map.
_CHANCE, _CHANCE_IF_FITTED, _BEYOND_CHANCE = 17.0, 25.0, 0.6
# How far the map may lie from the flow, over the flow's length, if it leaves so many times as much unmatched.
_DEPARTURES = ((0.5, 2.0), (0.35, 4.0))
_FAR_DEPARTURE = 0.55  # however well it fits
_NEGLIGIBLE = 0.1  # pixels
_LOST = 0.7  # of the flow's correlation
_SAME_TEXTURE = 0.9
_CROSSING = 0.5  # pixels
_CLEARLY_BETTER = 1.3
_OFFSET = 0.25  # of the mean
_LITTLE_OVERLAP = 0.25
_NO_BETTER = 0.999


def doubts(comparison: Comparison, before: float, after: float, options: Options) -> tuple[Doubt, ...]:
    """All doubts about a finished run, whose mismatch went from ``before`` to ``after``."""
    if max(before, after) < _IDENTICAL:
        return ()
    measured = signs(comparison)
    if _is_unrelated(measured):
        finding = "The images share no structure, so the deformation means nothing."
        advice = "Check that they show the same specimen, and that neither is blank."
        return (Doubt.from_parts("unrelated", finding, advice),)
    is_no_better = after > _NO_BETTER * before and 1 - measured.found > _NO_BETTER * (1 - measured.still)
    return (
        *_brightfield(comparison, options),
        *_wrong_motion(comparison, measured, options, is_no_better),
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
    comparison: Comparison, measured: Signs, options: Options, is_no_better: bool
) -> Iterator[Doubt]:
    if not _departs(measured):
        if is_no_better:
            finding = (
                "The fit is no better than no motion: either nothing moved, or the motion was not found."
            )
            yield Doubt.from_parts("no better", finding, "If you can see a motion, add landmarks.")
    elif remedy := _tracking_remedy(options):
        kind, finding, effect = _likeliest_cause(comparison, measured)
        action = "Track motion instead" if "preset" in remedy else "Let tissue leave and brightness change"
        yield _remedied(kind, finding, remedy, action, effect)
    else:
        finding = f"The images leave the motion open. {_not_followed(measured)}"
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


def _is_unrelated(measured: Signs) -> bool:
    def beyond(chance: float, cells: float) -> float:
        return min(chance / np.sqrt(cells), _BEYOND_CHANCE)

    if measured.found > beyond(_CHANCE_IF_FITTED, measured.overlap * measured.grid.cell_count + 1):
        return False
    least = beyond(_CHANCE, measured.search.grid.cell_count)
    return measured.start.score < least and measured.turn.score < least


def _departs(measured: Signs) -> bool:
    """Whether the structure moves otherwise than the map.

    Where the images differ in more than motion, the flow is no truth either, and must fit far better.
    """
    if measured.departure < _NEGLIGIBLE:
        return False
    share = measured.departure / (measured.motion + 1e-30)
    unmatched = (1 - measured.found) / (1 - measured.flow + 1e-6)
    return (
        measured.found < _LOST * max(measured.flow, measured.start.score)
        or any(share > distance and unmatched > times for distance, times in _DEPARTURES)
        or (share > _FAR_DEPARTURE and (measured.flow > _SAME_TEXTURE or measured.is_noisy))
        or (measured.found < _BEYOND_CHANCE and _is_turned(measured) and measured.found < measured.turn.score)
    )


def _is_turned(measured: Signs) -> bool:
    score = measured.start.score
    return score < _BEYOND_CHANCE and measured.turn.score > _CLEARLY_BETTER * score


def _pixels(length: float) -> str:
    return f"{length:.0f} px" if length >= 10 else f"{length:.2g} px"


def _not_followed(measured: Signs) -> str:
    return (
        f"The structure moved by about {_pixels(measured.motion)}, "
        f"and this map misses that by {_pixels(measured.departure)}."
    )


def _likeliest_cause(comparison: Comparison, measured: Signs) -> tuple[str, str, str]:
    """Why a map does not follow the structure: the doubt's kind, its finding, and what tracking would do."""
    if _is_turned(measured):
        finding = f"The specimen is turned by about {abs(measured.turn.degrees):.0f}°, and this map is not."
        return "turned", finding, "finds the turn"
    if comparison.closed and measured.crossing > _CROSSING:
        finding = (
            f"Tissue moves about {_pixels(measured.crossing)} across the image's border. This map keeps it "
            "inside, and squeezes it instead."
        )
        return "border", finding, "lets tissue leave the view"
    if (ground := _common_ground(comparison)) is not None:
        finding = (
            f"Nothing in the images is darker than about {ground:.4g}. If the camera adds that value, it was "
            "taken for mass, and holds the map back."
        )
        return "offset", finding, "ignores an offset"
    finding = f"The images were matched by squeezing, not by moving. {_not_followed(measured)}"
    return "squeezed", finding, "allows for noise and for changes of brightness"


def _common_ground(comparison: Comparison) -> float | None:
    pair = comparison.pair
    if pair.scale.contrast == "dark" or any(mask is not None for mask in pair.masks):
        return None
    low, high = sorted(
        float(ndimage.uniform_filter(image, 5).min()) for image in (pair.reference, pair.template)
    )
    return low + pair.scale.offset if low > max(_OFFSET * pair.reference.mean(), 0.9 * high) else None
