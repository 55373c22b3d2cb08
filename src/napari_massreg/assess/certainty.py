"""Judge a map by its error bars: as a whole, and region by region."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.offset import bright_ground
from .flow_check import STILL, FlowCheck
from .motion_errors import MotionErrors
from .thumbnail import Thumbnail, Thumbnails

# Error bars cost most of a run, so they are found only if the flow or the correlation gives cause.
_FLOW_DISTANCE = 0.4  # of the motion
_WEAK_CORRELATION = 0.72
_FEW_CELLS = 1500
_UNMATCHED = 0.8  # a local mismatch of the structures, over their local and their usual power
_WINDOW = 5  # cells, applied twice
_SHARED = 0.3  # of the usual power of the structures
_BLANK_REACH, _LEAST_BLANK = 0.06, 0.02  # of the shortest axis, and of the grid

# Lengths are in the pixels on which the errors were found.
# A map is undetermined if its error bar exceeds both a share of the motion and a length.
_UNDETERMINED = ((0.48, 0.0), (0.3, 1.0), (0.0, 2.0))
_SMALL = 0.5  # a motion of 0 with such an error bar is a finding; and binning alone causes as much
# A region's least error bar, as a multiple of the usual one and as a length.
_IF_UNMATCHED, _IF_BLANK = (2.5, 3.0), (10.0, 1.0)
_CLEARLY_WORSE = 1.5  # times 1 − correlation
_LEAST_REGION = 0.002  # of the grid
_RIM = 0.12  # of each axis
_TISSUE = 0.99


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


@dataclass(frozen=True)
class Suspects:
    """The cells of a thumbnail where the images do not bear the map out."""

    unmatched: np.ndarray  # the structures differ under the map
    blank: np.ndarray  # tissue far from any structure that both images show
    tissue: np.ndarray  # the tissue that has such structure
    inner: np.ndarray  # all but the rim, where tissue enters and leaves, so that every map is less certain


def suspects(thumbnails: Thumbnails) -> Suspects:
    """Tissue is what is bright. In brightfield that is the empty background, which may well be blank."""
    level = thumbnails.matched
    reference, moved = level.aligned(level.displacement)
    seen, inner = moved != 0, np.zeros(level.grid.shape, bool)
    inner[tuple(slice(int(_RIM * n), n - int(_RIM * n)) for n in inner.shape)] = True
    shared, unmatched = _local_agreement(reference, moved)
    if unmatched.any() and thumbnails.match != "structure":  # compression may explain it
        unmatched &= _local_agreement(reference, seen * thumbnails.carried_structure())[1]
    is_brightfield = any(bright_ground(image) is not None for image in thumbnails.values.images)
    tissue = seen & (thumbnails.values.tissue > _TISSUE)
    is_textured = ndimage.maximum_filter(shared, 2 * round(_BLANK_REACH * min(inner.shape)) + 1)
    blank = tissue & inner & ~is_textured & (not is_brightfield)
    return Suspects(unmatched, blank, tissue & shared, inner)


def _local_agreement(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where two aligned structures have much in common, and where they differ much."""
    shared, power = (
        ndimage.uniform_filter(ndimage.uniform_filter(each, _WINDOW), _WINDOW)
        for each in (2 * first * second, first**2 + second**2)
    )
    usual = power.sum() / (np.count_nonzero(second) + 1) + 1e-9
    return shared > _SHARED * usual, (second != 0) & (power - shared > _UNMATCHED * (power + usual))


def needs_error_bars(found: Suspects, check: FlowCheck) -> bool:
    """Whether a sign that costs little suggests that the map, or a part of it, is uncertain."""
    has_blank = found.blank.mean() > _LEAST_BLANK and not check.is_still
    return _is_weak(check) or bool(has_blank or (found.unmatched & found.inner).any())


def _is_weak(check: FlowCheck) -> bool:
    """Whether the flow fails to bear the map out as a whole."""
    return (
        (check.distance > _FLOW_DISTANCE * check.map_length and not check.is_still)
        or check.correlation_by_map < _WEAK_CORRELATION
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
    is_excused = is_small or not _is_weak(check)
    alone = error
    if _fits_better_than_opposite(level, errors):
        draws = replace(errors, gap=0 * errors.gap).deviation_at(level.centres())
        alone = float(np.median(np.linalg.norm(draws, axis=0)[tissue]))
    if not is_excused and any(alone > max(share * motion, least * pixel) for share, least in _UNDETERMINED):
        return Certainty(error, motion, True, [])

    uncertain = ndimage.maximum_filter(found.unmatched, _WINDOW) & (
        lengths > max(_IF_UNMATCHED[0] * error, _IF_UNMATCHED[1] * pixel)
    )
    uncertain |= found.blank & (lengths > max(_IF_BLANK[0] * error, _IF_BLANK[1] * pixel))
    labels, regions = ndimage.label(uncertain)[0], []
    for label in 1 + np.flatnonzero(np.bincount(labels.ravel())[1:] > _LEAST_REGION * labels.size):
        worst = np.unravel_index(np.argmax(lengths * (labels == label)), lengths.shape)
        if not found.inner[worst]:
            continue
        centre = tuple(round(axis[index]) for axis, index in zip(level.centres(), worst, strict=True))
        regions.append(Region(centre, float(lengths[worst])))
    return Certainty(error, motion, False, sorted(regions, key=lambda region: -region.error))


def _fits_better_than_opposite(level: Thumbnail, errors: MotionErrors) -> bool:
    """Whether the opposite run's map aligns the structure clearly worse. The gap is then its own error."""
    opposite = level.displacement - errors.gap_at(level.centres()) / level.cell_size
    own, other = (level.correlation_under(each)[0] for each in (level.displacement, opposite))
    return 1 - other > _CLEARLY_WORSE * (1 - own)
