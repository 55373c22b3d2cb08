"""Say when a result may be wrong, and why. docs/doubts.md has the reasoning and the measured rates."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..options import Options
from .brightfield import is_brightfield_taken_as_mass
from .certainty import Certainty, certainty, is_weak
from .comparison import Comparison
from .doubt import Doubt
from .flow_check import STILL, FlowCheck, check_against_flow
from .motion_errors import MotionErrors
from .relation import are_both_faint, are_unrelated, have_two_contrasts
from .remedies import remedied, tracking_remedy
from .suspects import suspects
from .thumbnail import Thumbnail, Thumbnails

_IDENTICAL = 1e-6  # a mismatch that leaves nothing to doubt
# The side of a mask, in pixels, that is never enough; and of one that is the likely cause of any trouble.
_TINY_MASK, _SMALL_MASK = (12, 8), (40, 16)  # in 2D and 3D
_ONE_CONTRAST = 0.85  # a correlation that two contrasts do not reach
_SURE_CORRELATION = 0.6
_SAME_TEXTURE = 0.9  # a correlation at which the flow can be trusted
_LOST_STRUCTURE = 0.7  # of the correlation that the flow or a shift reaches
_NEGLIGIBLE_DISTANCE = 0.1  # pixels
_DISTANCE_IF_UNMATCHED = ((0.5, 2.0), (0.35, 4.0))  # limits of (r, m) in `_departs_from_flow`
_DISTANCE_IF_TRUSTED = 0.55  # the limit of r alone
_BORDER_CROSSING = 0.5  # pixels
_TURN_GAIN = 1.3  # the best turn's score over the best shift's
_NOTABLE_OFFSET = 0.25  # of the reference's mean
_LITTLE_OVERLAP = 0.25  # of the smaller mask
_NO_BETTER, _WORSE = 0.999, 1.02  # of the mismatch without motion
_LEAST_RISE = 0.001  # of the mismatch; interpolation alone causes less
_MOST_NAMED = 3  # regions

FindErrors = Callable[[bool], MotionErrors]


def doubts(
    comparison: Comparison,
    before: float,
    after: float,
    options: Options,
    find_errors: FindErrors | None = None,
) -> tuple[Doubt, ...]:
    """All doubts about a finished run, whose mismatch went from ``before`` to ``after``.

    ``find_errors`` gives the map's error bars. It is called only if a cheaper sign gives cause, and is
    told whether to look for a wrong minimum too, which takes most of the time.
    """
    if max(before, after) < _IDENTICAL:
        return ()
    thumbnails = Thumbnails(comparison.pair, comparison.deformation, comparison.match, comparison.covered)
    is_unrelated = are_unrelated(thumbnails)
    if _is_mask_within(comparison, _SMALL_MASK if is_unrelated else _TINY_MASK):
        return (_small_mask(comparison), *_folds(comparison, options))
    if is_unrelated and are_both_faint(thumbnails):
        finding = "The images are too faint to show the motion, or even that they show the same specimen."
        advice = f"Average several frames, or add {_landmarks(comparison)}."
        return (Doubt.from_parts("undetermined", finding, advice),)
    if is_unrelated:
        finding = "The images share no structure, so the deformation means nothing."
        advice = "Check that they show the same specimen, and that neither is blank."
        return (Doubt.from_parts("unrelated", finding, advice),)
    is_tracked = find_errors is not None and not tracking_remedy(options)
    check = check_against_flow(thumbnails.matched, comparison.pair, is_tracked)
    motion = (
        _two_contrasts(thumbnails, check, options)
        or _not_the_flow(comparison, thumbnails.matched, check, options, is_tracked)
        or _uncertain(comparison, thumbnails, check, is_tracked, find_errors)
        or _no_better(comparison, check, options, before, after)
    )
    return (
        *_brightfield(comparison, options),
        *([motion] if motion else []),
        *_little_overlap(comparison),
        *_folds(comparison, options),
    )


def _smaller_mask(comparison: Comparison) -> int:
    """The pixels in the smaller of the two masks."""
    masks = comparison.pair.masks
    return min(comparison.covered.size if mask is None else int(np.count_nonzero(mask)) for mask in masks)


def _is_mask_within(comparison: Comparison, sides: tuple[int, int]) -> bool:
    """Whether a mask leaves out most of the image, and keeps no more than a square or cube of this side."""
    ndim = comparison.covered.ndim
    return bool(_smaller_mask(comparison) <= min(sides[ndim - 2] ** ndim, comparison.covered.size / 2))


def _small_mask(comparison: Comparison) -> Doubt:
    count = _smaller_mask(comparison)
    finding = f"The mask is too small to show the motion: it holds only {count:,} pixel{'s' * (count > 1)}."
    return Doubt.from_parts("small mask", finding, "Draw a larger mask, with some texture in it.")


def _brightfield(comparison: Comparison, options: Options) -> Iterator[Doubt]:
    if is_brightfield_taken_as_mass(comparison, only_if_shaded=not tracking_remedy(options)):
        yield remedied(
            "bright ground",
            "The specimen is dark on a bright background, as in brightfield. The background was taken for "
            "mass, which smudges the warped image.",
            {"contrast": "dark"},
            "Take dark as mass",
            "takes the stain for mass",
        )


def _two_contrasts(thumbnails: Thumbnails, check: FlowCheck, options: Options) -> Doubt | None:
    if options.match == "structure" or check.correlation_by_map > _ONE_CONTRAST:
        return None
    if not have_two_contrasts(thumbnails):
        return None
    finding = (
        "The images have different contrasts: parts that are bright in one are dark in the other. "
        "This map matches their brightness, and so moves the wrong parts together."
    )
    remedy = tracking_remedy(options) | {"match": "structure"}
    return remedied("two contrasts", finding, remedy, "Match structure instead", "aligns their edges")


def _not_the_flow(
    comparison: Comparison, finest: Thumbnail, check: FlowCheck, options: Options, is_tracked: bool
) -> Doubt | None:
    """The doubt about a map that does not follow the images' structure, with its likeliest cause."""
    remedy = tracking_remedy(options)
    # Against a fit that allows for all that the flow does, it takes a better match, or else error bars.
    if not _departs_from_flow(finest, check, must_fit_better=is_tracked):
        return None
    if not remedy:
        return _undetermined(comparison, _not_followed(check))
    kind, finding, effect = _likeliest_cause(comparison, finest, check)
    action = "Track motion instead" if "preset" in remedy else "Let tissue leave and brightness change"
    return remedied(kind, finding, remedy, action, effect)


def _uncertain(
    comparison: Comparison,
    thumbnails: Thumbnails,
    check: FlowCheck,
    is_tracked: bool,
    find_errors: FindErrors | None,
) -> Doubt | None:
    """The doubt about error bars that are wide, everywhere or in some regions."""
    if find_errors is None:
        return None
    cells = suspects(thumbnails)
    may_be_misled = bool(cells.unmatched.any()) or (is_tracked and is_weak(check))
    if not may_be_misled and not cells.has_blank:
        return None
    found = certainty(thumbnails.matched, cells, check, find_errors(may_be_misled))
    if found.is_undetermined and is_tracked:  # a narrower model answers to the flow
        figures = f"This map moves by {_pixels(found.motion)}, and may be off by {_pixels(found.error)}."
        return _undetermined(comparison, figures)
    return _uncertain_regions(comparison, found) if found.regions else None


def _undetermined(comparison: Comparison, figures: str) -> Doubt:
    if _is_mask_within(comparison, _SMALL_MASK):
        return _small_mask(comparison)
    finding = f"The images do not show the motion clearly. {figures}"
    advice = f"Add {_landmarks(comparison)}, or mask out what has no counterpart."
    return Doubt.from_parts("undetermined", finding, advice)


def _uncertain_regions(comparison: Comparison, found: Certainty) -> Doubt:
    named, axes = found.regions[:_MOST_NAMED], ", ".join("zyx"[-comparison.covered.ndim :])
    places = " and ".join(f"({', '.join(map(str, each.centre))})" for each in named)
    more = (
        f", and in {len(found.regions) - len(named)} more place(s)" if len(found.regions) > len(named) else ""
    )
    finding = (
        f"The motion is uncertain around the pixel{'s' * (len(named) > 1)} ({axes}) = {places}{more}. "
        f"It may be off by {_pixels(named[0].error)} there, and by {_pixels(found.error)} elsewhere."
    )
    advice = f"Add {_landmarks(comparison)} there, or leave that part out of what you measure."
    return Doubt.from_parts("uncertain region", finding, advice)


def _no_better(
    comparison: Comparison, check: FlowCheck, options: Options, before: float, after: float
) -> Doubt | None:
    if after > max(_WORSE * before, before + _LEAST_RISE):
        return _worse(comparison, options, before)
    if options.match == "structure" and check.map_length < STILL:
        return None  # the solver has tested for a motion, and found none
    unmatched_before, unmatched_after = 1 - check.correlation_unmoved, 1 - check.correlation_by_map
    if after > _NO_BETTER * before and unmatched_after > _NO_BETTER * unmatched_before:
        finding = "The fit is no better than no motion: either nothing moved, or the motion was not found."
        return Doubt.from_parts(
            "no better", finding, f"If you can see a motion, add {_landmarks(comparison)}."
        )
    return None


def _worse(comparison: Comparison, options: Options, before: float) -> Doubt:
    """The doubt about a risen mismatch. A warp that keeps values tells whether the map is to blame."""
    finding = "The images agree less than they did without any motion."
    as_values = replace(
        comparison, carried=comparison.deformation.warp(comparison.pair.template, "intensity")
    )
    if options.kind != "intensity" and as_values.mismatch(as_values.difference()) < before:
        finding += " The warp brightens what is squeezed, and these images do not show that."
        return remedied("worse", finding, {"kind": "intensity"}, "Keep the values", "keeps the values")
    advice = "Mask out what stays in place or has no counterpart, such as a black border."
    return Doubt.from_parts("worse", f"{finding} This map may be wrong.", advice)


def _landmarks(comparison: Comparison) -> str:
    return "landmarks" if comparison.pair.landmarks is None else "more landmarks"


def _little_overlap(comparison: Comparison) -> Iterator[Doubt]:
    if np.count_nonzero(comparison.covered) < _LITTLE_OVERLAP * _smaller_mask(comparison):
        finding = (
            f"The template covers only {comparison.covered.mean():.0%} of the reference, "
            "and so little can match by chance."
        )
        advice = f"Check the result by eye, or add {_landmarks(comparison)}."
        yield Doubt.from_parts("little overlap", finding, advice)


def _folds(comparison: Comparison, options: Options) -> Iterator[Doubt]:
    if not (count := np.count_nonzero(comparison.deformation.folded)):
        return
    pixels = "1 pixel" if count == 1 else f"{count:,} pixels"
    finding = f"The map folds over itself in {pixels}, which tissue cannot do."
    if options.prevent_folds:
        yield Doubt.from_parts("folds", finding, "Do not rely on the result near the folds.")
    else:
        yield remedied("folds", finding, {"prevent_folds": True}, "Prevent folds", "keeps the map one to one")


def _departs_from_flow(finest: Thumbnail, check: FlowCheck, must_fit_better: bool) -> bool:
    """Whether the map fails to follow the structure.

    Let r be the map's distance from the flow, over the flow's length. Let m = (1 − c_map)/(1 − c_flow), with
    the correlations c, say how many times as much the map leaves unmatched. Where the images differ in more
    than motion, the flow is wrong too, so a large r counts only with a large m.
    """
    if check.distance < _NEGLIGIBLE_DISTANCE or check.is_still:
        return False
    by_map, by_flow = check.correlation_by_map, check.correlation_by_flow
    r, m = check.distance / (check.flow_length + 1e-30), (1 - by_map) / (1 - by_flow + 1e-6)
    return (
        by_map < _LOST_STRUCTURE * max(by_flow, finest.best_shift.score)
        or any(r > most_r and m > most_m for most_r, most_m in _DISTANCE_IF_UNMATCHED)
        # Noise holds both correlations down, so that m says nothing.
        or (not must_fit_better and r > _DISTANCE_IF_TRUSTED and (by_flow > _SAME_TEXTURE or check.is_noisy))
        or (by_map < _SURE_CORRELATION and _is_turned(finest) and by_map < finest.best_turn.score)
    )


def _is_turned(finest: Thumbnail) -> bool:
    """Whether a turn aligns the structure clearly better than any shift."""
    by_shift = finest.best_shift.score
    return by_shift < _SURE_CORRELATION and finest.best_turn.score > _TURN_GAIN * by_shift


def _pixels(length: float) -> str:
    return f"{length:.0f} px" if length >= 10 else f"{length:.2g} px"


def _not_followed(check: FlowCheck) -> str:
    return (
        f"The structure moved by about {_pixels(check.flow_length)}, "
        f"and this map misses that by {_pixels(check.distance)}."
    )


def _likeliest_cause(comparison: Comparison, finest: Thumbnail, check: FlowCheck) -> tuple[str, str, str]:
    """Why a map does not follow the structure: the doubt's kind, its finding, and the remedy's effect."""
    if _is_turned(finest):
        finding = (
            f"The specimen is turned by about {abs(finest.best_turn.degrees):.0f}°, and this map is not."
        )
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
