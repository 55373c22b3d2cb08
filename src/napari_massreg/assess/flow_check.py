"""Check a map against an optical flow of the images' structure."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import ndimage

from ..core.noise import noise_level
from ..core.pair import Pair
from ..core.structure import correlation, detail
from .optical_flow import lucas_kanade
from .thumbnail import FAINT, Thumbnail

# Pairs of values are for 2D and 3D.
_FEWEST_CELLS = 24  # along an axis
_CLEAR_CORRELATION = 0.8  # below it, noise may hide structure that a coarser grid shows
_LEAST_GAIN = 0.1  # in correlation, for which a coarser grid is taken
STILL = 0.25  # pixels
_FITTED_NOISE = 1.5  # the factor by which a flow lowers 1 − correlation where nothing moved
_NOISE_SAMPLE = (200, 48)  # pixels along each axis
_FAINT_SHARE = 0.4  # of the tissue; an image with more faint tissue counts as noisy


@dataclass(frozen=True)
class FlowCheck:
    """How a map compares with the optical flow. Lengths are in the images' own pixels.

    Each correlation is that of the two images' structure, which ignores brightness and mass.
    """

    level: Thumbnail  # on which it was measured
    correlation_unmoved: float
    correlation_by_map: float
    correlation_by_flow: float
    cells: int  # that both images see under the map
    flow_length: float  # the mean over the tissue
    map_length: float  # likewise
    is_still: bool  # the map hardly moves, and the flow shows noise alone
    distance: float  # between the map and the flow, as a mean over the tissue
    border_crossing: float  # the flow's mean component across the border, where there is tissue
    is_noisy: bool = False  # much of the tissue shows little but noise


def check_against_flow(finest: Thumbnail, pair: Pair, is_tracked: bool) -> FlowCheck:
    """Compare the map with the flow, on ever coarser grids while these show the structure more clearly.

    A map that ``is_tracked`` has only the detail that the images bear out, such as cells that each move
    their own way. Of any other map only the smooth part counts, since its finer part may just move mass.
    """
    best = _check_on(finest, finest, is_tracked)
    if best.correlation_by_flow < _CLEAR_CORRELATION:
        for level in islice(finest.pyramid(_FEWEST_CELLS), 1, None):
            coarser = _check_on(level, finest, is_tracked)
            if coarser.correlation_by_flow < best.correlation_by_flow + _LEAST_GAIN:
                break
            if (best := coarser).correlation_by_flow >= _CLEAR_CORRELATION:
                break
    return replace(best, is_noisy=best.level is not finest or _is_noisy(pair, finest))


def _check_on(level: Thumbnail, finest: Thumbnail, is_tracked: bool) -> FlowCheck:
    # The flow starts from the map, unless a plain shift fits better.
    own = level.displacement.astype(np.float32) if is_tracked else level.smooth_displacement
    shift = level.shifted(finest.best_shift)
    (by_map, cells), (by_shift, its_cells) = level.correlation_under(own), level.correlation_under(shift)
    is_shifted = by_shift * (its_cells / level.seen[0].sum()) ** 0.5 > by_map
    flow = lucas_kanade(level.structures[0], level.structures[1], shift if is_shifted else own)
    reference, moved = level.aligned(flow)

    # Means are taken where there is tissue with structure, since the flow knows nothing elsewhere.
    u, flow, tissue = level.cell_size * level.displacement, level.cell_size * flow, level.tissue
    weight = (moved != 0) * tissue * ndimage.uniform_filter(level.structures[0] ** 2, 9).clip(0) + 1e-30

    def mean_length(vectors: np.ndarray) -> float:
        return float(np.average(np.linalg.norm(vectors, axis=0), weights=weight))

    flow_length, map_length = mean_length(flow), mean_length(u)
    unmoved, by_flow = correlation(*level.structures), correlation(reference, moved)
    is_noise = 1 - unmoved < _FITTED_NOISE * (1 - by_flow) and flow_length < 1
    return FlowCheck(
        level,
        correlation_unmoved=unmoved,
        correlation_by_map=by_map,
        correlation_by_flow=by_flow,
        cells=cells,
        flow_length=flow_length,
        map_length=map_length,
        is_still=is_noise and map_length < STILL,
        distance=mean_length(u - flow),
        border_crossing=float(max((abs(flow[k]) * tissue).take([0, -1], k).mean() for k in range(len(u)))),
    )


def _is_noisy(pair: Pair, level: Thumbnail) -> bool:
    """Whether, on this level, much of the reference's tissue has little more detail than its noise."""
    reference, mask, image = pair.reference[level.box], pair.masks[0], level.images[0]
    size = _NOISE_SAMPLE[image.ndim - 2]
    middle = tuple(slice(max(n - size, 0) // 2, (n + size) // 2) for n in reference.shape)
    scaled = reference[middle] / (abs(reference).max() or 1.0)
    noise = noise_level(scaled, None if mask is None else mask[level.box][middle])
    tissue = (level.structures[0] != 0) & (image > image.mean() / 2)
    faint = ndimage.uniform_filter(detail(image) ** 2, 9) < FAINT * level.noise_in_detail(noise**2)
    return bool(np.count_nonzero(faint & tissue) > _FAINT_SHARE * np.count_nonzero(tissue))
