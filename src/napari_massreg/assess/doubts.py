"""Say when a map may not be the true motion, and why. docs/doubts.md has the reasoning and the rates."""

import numpy as np
from scipy import ndimage

from ..core.offset import bright_ground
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

_TRACK = "Track motion instead"


def doubts(comparison: Comparison, before: float, after: float, adapts: bool) -> tuple[Doubt, ...]:
    """``adapts`` says that the fit had an open border and let mass change, so that no preset does better."""
    if max(before, after) < _IDENTICAL:
        return ()
    measured = signs(comparison)
    if _is_unrelated(measured):
        return (
            Doubt(
                "The images share no structure, so the deformation means nothing. Check that they show the "
                "same specimen, and that neither is blank.",
                "unrelated",
            ),
        )
    found = [] if adapts else _bright_ground(comparison)
    if _departs(measured):
        found.append(_unexplained(measured) if adapts else _broken_assumption(comparison, measured))
    elif after > _NO_BETTER * before and 1 - measured.found > _NO_BETTER * (1 - measured.still):
        found.append(
            Doubt(
                "The fit is no better than no motion. Either nothing moved, or the motion was not found; "
                "if you can see it, add landmarks.",
                "no better",
            )
        )
    if comparison.covered.mean() < _LITTLE_OVERLAP * min(map(_share, comparison.pair.masks)):
        found.append(
            Doubt(
                f"The template saw only {comparison.covered.mean():.0%} of the reference, and so small a "
                "part can match by chance. Check the result by eye, or add landmarks.",
                "little overlap",
            )
        )
    return tuple(found)


def _share(mask: np.ndarray | None) -> float:
    return 1.0 if mask is None else float(mask.mean())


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


def _distance(measured: Signs) -> str:
    return f"{measured.departure:.2g} px from where their structure moves, which is {measured.motion:.2g} px"


def _unexplained(measured: Signs) -> Doubt:
    return Doubt(
        f"The images do not settle the motion: the map lies {_distance(measured)}. Add landmarks, or mask "
        "out what has no counterpart.",
        "undetermined",
    )


def _broken_assumption(comparison: Comparison, measured: Signs) -> Doubt:
    """The likeliest cause of a map that departs from the structure."""
    track = {"preset": "track"}
    if _is_turned(measured):
        sentence = f"The object is turned by about {abs(measured.turn.degrees):.0f}°, and the map is not."
        return Doubt(f"{sentence} The preset 'track' finds the turn.", "turned", track, _TRACK)
    if comparison.closed and measured.crossing > _CROSSING:
        sentence = (
            f"Tissue crosses the closed border by {measured.crossing:.2g} px, and was squeezed instead."
        )
        return Doubt(f"{sentence} The preset 'track' lets it leave the view.", "border", track, _TRACK)
    if (ground := _common_ground(comparison)) is not None:
        sentence = f"Nothing is darker than about {ground:.3g}. If that is an offset, it holds the map back."
        return Doubt(f"{sentence} Give it as offset, or use the preset 'track'.", "offset", track, _TRACK)
    sentence = f"The images were matched by squeezing: the map lies {_distance(measured)}."
    return Doubt(
        f"{sentence} If brightness changed or the images are noisy, use the preset 'track'.",
        "squeezed",
        track,
        _TRACK,
    )


def _common_ground(comparison: Comparison) -> float | None:
    pair = comparison.pair
    if pair.scale.contrast == "dark" or any(mask is not None for mask in pair.masks):
        return None
    low, high = sorted(
        float(ndimage.uniform_filter(image, 5).min()) for image in (pair.reference, pair.template)
    )
    return low + pair.scale.offset if low > max(_OFFSET * pair.reference.mean(), 0.9 * high) else None


def _bright_ground(comparison: Comparison) -> list[Doubt]:
    pair = comparison.pair
    if pair.scale.contrast == "dark" or any(
        bright_ground(image) is None for image in (pair.reference, pair.template)
    ):
        return []
    return [
        Doubt(
            "The ground is bright and the object is dark, so the ground was taken for mass. For brightfield, "
            "set contrast to 'dark'.",
            "bright ground",
            {"contrast": "dark"},
            "Take dark as mass",
        )
    ]
