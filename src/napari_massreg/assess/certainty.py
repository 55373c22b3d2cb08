"""Judge a map by its error bars: as a whole, and region by region."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .flow_check import STILL, FlowCheck
from .motion_errors import MotionErrors
from .suspects import Suspects
from .thumbnail import Thumbnail

# Error bars cost most of a run, so they are found only if the flow or the correlation gives cause.
# Where clear images correlate well, the distance to the flow is the flow's own scatter.
_FLOW_DISTANCE = 0.4  # of the motion
_WEAK_CORRELATION, _WEAK_IF_NOISY, _CLEAR_CORRELATION = 0.6, 0.75, 0.8
_FEW_CELLS = 1500

# Lengths are in the pixels on which the errors were found.
# A map is undetermined if its error bar exceeds this share of the motion, or this length.
_MOST_SHARE, _MOST_ERROR = 0.3, 2.0
_SMALL = 0.5  # a motion of 0 with such an error bar is a finding; and binning alone causes as much
# A region's least error bar, as a multiple of the usual one and as a length. A blank one is judged by the
# posterior alone, which is narrower.
_IF_UNMATCHED, _IF_BLANK = (2.5, 3.0), (6.0, 0.5)
_CLEARLY_WORSE = 1.5  # times 1 − correlation
_LEAST_REGION = 0.002  # of the grid


@dataclass(frozen=True)
class Region:
    """A part of the reference that is far less certain than the rest. Lengths are in pixels."""

    centre: tuple[int, ...]  # its least certain pixel
    error: float  # there


@dataclass(frozen=True)
class Certainty:
    """A map's error bars over the tissue that both images see, in pixels."""

    error: float  # the median length of the standard deviation
    motion: float  # the mean length of the displacement
    is_undetermined: bool
    regions: list[Region]  # the least certain first


def is_weak(check: FlowCheck) -> bool:
    """Whether the flow fails to bear the map out as a whole."""
    is_far = check.distance > _FLOW_DISTANCE * check.map_length and not check.is_still
    return (
        (is_far and (check.is_noisy or check.correlation_by_map < _CLEAR_CORRELATION))
        or check.correlation_by_map < (_WEAK_IF_NOISY if check.is_noisy else _WEAK_CORRELATION)
        or check.cells < min(_FEW_CELLS, check.level.grid.cell_count / 2)
    )


def certainty(level: Thumbnail, found: Suspects, check: FlowCheck, errors: MotionErrors) -> Certainty:
    """A region is a connected part with wide error bars, which the images do not bear out either.

    Wide error bars alone are not enough, since the run in the opposite direction may be the one that erred.
    """
    lengths = np.linalg.norm(errors.deviation_at(level.centres()), axis=0)
    tissue = found.tissue if found.tissue.any() else level.seen[0] > 0
    error, pixel = float(np.median(lengths[tissue])), errors.binning
    motion = float(np.linalg.norm(level.cell_size * level.displacement, axis=0)[tissue].mean())
    is_small = error < _SMALL * pixel and (motion < max(error, STILL) or pixel > 1)
    is_excused = is_small or not is_weak(check)
    by_draws = np.linalg.norm(replace(errors, gap=0 * errors.gap).deviation_at(level.centres()), axis=0)
    usual = float(np.median(by_draws[tissue]))
    alone = usual if _fits_better_than_opposite(level, errors) else error
    if not is_excused and alone > min(_MOST_SHARE * motion, _MOST_ERROR * pixel):
        return Certainty(error, motion, True, [])

    uncertain = found.unmatched & (lengths > max(_IF_UNMATCHED[0] * error, _IF_UNMATCHED[1] * pixel))
    uncertain |= found.blank & (by_draws > max(_IF_BLANK[0] * usual, _IF_BLANK[1] * pixel))
    labels, regions = ndimage.label(uncertain)[0], []
    for label in 1 + np.flatnonzero(np.bincount(labels.ravel())[1:] > _LEAST_REGION * labels.size):
        worst = np.unravel_index(np.argmax(lengths * (labels == label)), lengths.shape)
        centre = tuple(round(axis[index]) for axis, index in zip(level.centres(), worst, strict=True))
        regions.append(Region(centre, float(lengths[worst])))
    return Certainty(error, motion, False, sorted(regions, key=lambda region: -region.error))


def _fits_better_than_opposite(level: Thumbnail, errors: MotionErrors) -> bool:
    """Whether the opposite run is to blame for the gap: this map fits well, and that one clearly worse."""
    opposite = level.displacement - errors.gap_at(level.centres()) / level.cell_size
    own, other = (level.correlation_under(each)[0] for each in (level.displacement, opposite))
    return own > _WEAK_CORRELATION and 1 - other > _CLEARLY_WORSE * (1 - own)
