"""Whether two images show the same thing at all, and whether they show it in one contrast."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.search import SEARCHED_CELLS, TURNS
from ..core.structure import detail, edge_agreement
from .optical_flow import lucas_kanade, pulled_back
from .thumbnail import FAINT, Thumbnail, Thumbnails

# A correlation c of n cells is compared with chance as z = artanh(c)·√n (Fisher). The best of N trials
# reaches about 3·√(2 ln N), and a smooth map that was fitted to these cells about 20.
_CHANCE_OF_A_TRIAL, _CHANCE_OF_A_MAP = 3.75, 25.0
_CHANCE_OF_A_FLOW = 0.3  # a correlation; a flow makes even unrelated images reach about 0.2, at any size
_FEWEST_CELLS = 12  # along an axis
_BLANK = 1.7  # the power of the detail over that of its noise, which noise alone stays below
_EDGE_SMOOTHING = 0.7  # Gaussian σ, in cells
_INVERTED, _INVERTED_SHARE = 0.1, 0.15  # of all edges, which noise reaches half of; and of the aligned ones


def are_unrelated(thumbnails: Thumbnails) -> bool:
    """Whether nothing aligns the images better than chance does.

    That means neither the map, nor a flow, nor any shift or turn, for their values or their edges, on any
    grid. A faint specimen shows on the coarse grids alone, and two contrasts only share their edges.
    """
    if any(map(_is_aligned, thumbnails.matched.pyramid(_FEWEST_CELLS))):
        return False
    other = thumbnails.values if thumbnails.match == "structure" else thumbnails.edges
    if any(map(_is_aligned, other.pyramid(_FEWEST_CELLS))) or _is_aligned_by_flow(thumbnails.values):
        return False
    return not any(map(_is_turned, thumbnails.matched.pyramid(_FEWEST_CELLS)))


def are_both_faint(thumbnails: Thumbnails) -> bool:
    """Whether noise hides the detail of both images, though neither is blank.

    Such images correlate weakly even if they are alike, so a weak correlation is no proof against them.
    """
    finest = thumbnails.values.within(SEARCHED_CELLS[thumbnails.values.grid.ndim - 2])
    ratios = np.array(
        [_detail_over_noise(level, thumbnails.noise) for level in finest.pyramid(_FEWEST_CELLS)]
    )
    return bool(ratios[0].max() < FAINT and ratios.max(axis=0).min() > _BLANK)


def _detail_over_noise(level: Thumbnail, variances: list[float]) -> list[float]:
    """For each image, the power of its detail over that of its noise alone."""
    found = zip(level.images, level.seen, variances, strict=True)
    return [
        np.average(detail(image) ** 2, weights=seen) / level.noise_in_detail(variance)
        for image, seen, variance in found
    ]


def _is_aligned(level: Thumbnail) -> bool:
    by_map = _fisher(*level.correlation_under(level.smooth_displacement))
    return by_map > _CHANCE_OF_A_MAP or _is_beyond_chance(level, level.best_shift.score, 1)


def _is_aligned_by_flow(level: Thumbnail) -> bool:
    """Whether an optical flow aligns the images beyond chance.

    No single shift aligns a faint, stretched specimen, and a map with a closed border may not either.
    """
    start = level.shifted(level.search.highest_shift())
    flow = lucas_kanade(level.structures[0], level.structures[1], start)
    correlation, cells = level.correlation_under(replace(level, displacement=flow).smooth_displacement)
    return correlation > _CHANCE_OF_A_FLOW and _fisher(correlation, cells) > _CHANCE_OF_A_MAP


def _is_turned(level: Thumbnail) -> bool:
    return _is_beyond_chance(level, level.best_turn.score, TURNS)


def _is_beyond_chance(level: Thumbnail, score: float, turns: int) -> bool:
    """``score`` is the best of a search over all shifts, which has lowered it for what the masks hide."""
    shares, cells = [float(np.mean(each)) for each in level.seen], level.search.grid.cell_count
    correlation = score / (min(shares) / max(shares)) ** 0.25
    return _fisher(correlation, cells * min(shares)) > _CHANCE_OF_A_TRIAL * math.sqrt(
        2 * math.log(turns * cells)
    )


def _fisher(correlation: float, cells: float) -> float:
    return math.atanh(min(max(correlation, 0.0), 1 - 1e-9)) * math.sqrt(cells)


def have_two_contrasts(thumbnails: Thumbnails) -> bool:
    """Whether many edges run from dark to bright in one image, and from bright to dark in the other.

    The images are aligned by their edges for this. A map that has matched brightness would hide it.
    """
    values, edges = thumbnails.values, thumbnails.edges
    flow = lucas_kanade(edges.structures[0], edges.structures[1], edges.shifted(edges.best_shift))
    reference, template = (ndimage.gaussian_filter(each, _EDGE_SMOOTHING) for each in values.images)
    both = values.seen[0] * ndimage.minimum_filter(pulled_back(values.seen[1], flow), 3)
    same, opposite = edge_agreement(reference, pulled_back(template, flow), both)
    is_inverted = opposite > max(_INVERTED, _INVERTED_SHARE * (same + opposite))
    # Where one contrast is misaligned, an object's left edges lie on its right ones.
    return is_inverted and edges.best_shift.score > values.best_turn.score
