"""Judge a level's blocks: whether they converged, agree with each other, and follow their images."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..assess.doubt import Doubt
from ..assess.landmarks import landmark_doubts
from ..core.pair import Landmarks
from ..deformation import Deformation
from ..options import Options
from ..result import Result, Status
from ..track.blocks.common import CommonSpline
from ..track.blocks.layout import Block
from .folder import Outcome
from .probes import correlation_of

_LEAST_SEEN = 0.1  # of a block; less is judged by nothing
_TEXTURED = 0.5  # of the typical block's squared gradient, in both images
_POOR = 0.5  # of the typical block's correlation
_APART, _BEYOND_NOISE = 1.0, 6.0  # pixels of the level, and standard deviations
_BETTER = 0.999  # of the mismatch without motion


def level_figures(
    spline: CommonSpline, blocks: Sequence[Block], outcomes: Iterable[Outcome]
) -> dict[str, Any]:
    """The level's status and figures, and the centres of its doubtful blocks in the full images."""
    zoom = np.divide(spline.shape, blocks[0].shape)
    fits, centres, apart = [], [], []
    for block, outcome in zip(blocks, outcomes, strict=True):
        if outcome.get("seen", 0) >= _LEAST_SEEN:
            fits.append(
                {name: value for name, value in outcome.items() if name not in ("coefficients", "deviation")}
            )
            centres.append(np.add(block.core_pixels.start, block.core_pixels.stop) * zoom / 2)
            distances = spline.disagreement(block, outcome["coefficients"]) / zoom.max()
            apart.append((distances > np.maximum(_APART, _BEYOND_NOISE * outcome["deviation"])).any())
    figures = {
        "blocks": len(blocks),
        "residual": float(max((each["residual"] for each in fits), default=0)),
        "energy": float(sum(each["energy"] for each in fits)),
    }
    if not fits:
        return figures
    shared, first, second = np.array([each["products"].sum(axis=0)[0] for each in fits]).T
    correlations, texture = np.array(list(map(correlation_of, fits))), np.minimum(first, second)
    told = shared.clip(1e-300)
    typical = np.average(correlations, weights=told)
    is_textured = texture >= _TEXTURED * np.average(texture, weights=told)
    is_poor = is_textured & (correlations < _POOR * typical)
    unfinished = [each for each in fits if not each["converged"]]
    status = Status.STALLED if all(each["stalled"] for each in unfinished) else Status.MAX_ITERATIONS
    return figures | {
        "status": (status if unfinished else Status.CONVERGED).name,
        "unmatched": np.array(centres)[is_poor],
        "seams": np.array(centres)[is_textured & ~is_poor & apart],
    }


def status_of(overview: Result, figures: Outcome) -> Status:
    status = Status[str(figures["status"])] if "status" in figures else overview.status
    is_folded = figures["has_folds"] and overview.options.prevent_folds
    return Status.FOLDED if is_folded and status is Status.CONVERGED else status


def chosen_options(given: Options, overview: Options, figures: Outcome) -> Options:
    """The options as they were given, with the values that the finest level, or else the overview, chose."""
    names = [name for name in ("alpha", "curvature", "smoothing") if getattr(given, name) is None]
    found = {name: figures.get(name, getattr(overview, name)) for name in names}
    rounded: dict[str, Any] = {name: each and float(f"{each:.3g}") for name, each in found.items()}
    return replace(given, match=overview.match, **rounded)


def block_doubts(figures: Outcome) -> Iterator[Doubt]:
    for kind, what in (
        ("unmatched", "the images have structure, and the map does not align it"),
        ("seams", "neighbouring blocks found motions that differ by more than a pixel"),
    ):
        if len(places := figures.get(kind, ())):
            named = ", ".join(str(tuple(round(index) for index in place)) for place in places[:3])
            finding = (
                f"In {len(places):,} of {figures['blocks']:,} block(s), {what}: around the pixel {named}"
                + (" and others." if len(places) > 3 else ".")
            )
            advice = "Check the result there by eye. Add landmarks, or mask out what has no counterpart."
            yield Doubt.from_parts("blocks", finding, advice)


def all_doubts(
    overview: Result, figures: Outcome, deformation: Deformation, landmarks: Landmarks | None
) -> tuple[Doubt, ...]:
    """The overview's doubts, but for those that the full size answers itself, and those about blocks."""
    if overview.deformation.shape == deformation.shape:
        return overview.doubts
    is_better = figures["mismatch_after"] < _BETTER * figures["mismatch_before"]
    answered = ("folds", "landmarks", *["no better", "worse"] * bool(is_better))
    binned = f"On the images binned to {'×'.join(map(str, overview.deformation.shape))}: "
    found = [each.prefixed(binned) for each in overview.doubts if each.kind not in answered]
    found += [*block_doubts(figures), *landmark_doubts(deformation, landmarks)]
    if count := int(figures["folded_cells"]):
        finding = f"The map folds over itself in {count:,} pixel{'s' * (count > 1)}, which tissue cannot do."
        if overview.options.prevent_folds:
            found.append(Doubt.from_parts("folds", finding, "Do not rely on the result near the folds."))
        else:
            advice = "Register again with prevent_folds=True, which keeps the map one to one."
            found.append(Doubt.from_parts("folds", finding, advice, {"prevent_folds": True}, "Prevent folds"))
    return tuple(found)
