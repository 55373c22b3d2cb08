"""Find, at little cost, the places where a map rests on no evidence. Only these can be named as uncertain."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.offset import bright_ground
from .thumbnail import Thumbnail, Thumbnails

# Lengths are in the thumbnail's cells.
_WINDOW = 5  # applied twice
# Structures differ if their mismatch exceeds a·(local power) + b·(usual power) over n cells, for an (a, b, n)
# below. The second finds a wide part that only one of the images shows.
_UNMATCHED = ((0.8, 0.6, 1), (0.7, 0.15, 7))
_SHARED = 0.3  # of the usual power of the structures
_SURROUNDINGS = 4.0  # Gaussian σ
_LEAST_DEPARTURE = 1.0
_BLANK_REACH, _LEAST_BLANK = 0.06, 0.02  # of the shortest axis, and of the grid
_RIM = 0.12  # of each axis; tissue enters and leaves there, so every map is less certain
_TISSUE = 0.99


@dataclass(frozen=True)
class Suspects:
    """The cells of a thumbnail where the images do not bear the map out."""

    unmatched: np.ndarray  # the structures differ, and the map departs from the motion around them
    blank: np.ndarray  # tissue far from any structure that both images show
    tissue: np.ndarray  # the tissue that has such structure

    @property
    def has_blank(self) -> bool:
        return bool(self.blank.mean() > _LEAST_BLANK)


def suspects(thumbnails: Thumbnails) -> Suspects:
    """Find the parts that have no counterpart and have misled the map, and the blank parts of the tissue.

    A map that passes smoothly through a part without a counterpart, such as a flash, has not been misled.
    A blank part does not count if the map is affine, since it is then as certain there as elsewhere. Nor does
    it in brightfield, where what is bright, and so taken for tissue, is the empty background.
    """
    level = thumbnails.matched
    reference, moved = level.aligned(level.displacement)
    seen, inner = moved != 0, np.zeros(level.grid.shape, bool)
    inner[tuple(slice(int(_RIM * n), n - int(_RIM * n)) for n in inner.shape)] = True
    shared, unmatched = _local_agreement(reference, moved)
    if unmatched.any():
        unmatched = inner & _departing(level, ndimage.maximum_filter(unmatched, _WINDOW), shared, inner)
    tissue = seen & (thumbnails.values.tissue > _TISSUE)
    is_textured = ndimage.maximum_filter(shared, 2 * round(_BLANK_REACH * min(inner.shape)) + 1)
    blank = tissue & inner & ~is_textured
    if blank.any():
        is_bent = (
            np.linalg.norm(_bending(level, shared), axis=0).max(where=shared, initial=0) > _LEAST_DEPARTURE
        )
        blank &= is_bent and all(bright_ground(image) is None for image in thumbnails.values.images)
    return Suspects(unmatched, blank, tissue & shared)


def _local_agreement(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where two aligned structures have much in common, and where they differ much."""
    shared, power = (
        ndimage.uniform_filter(ndimage.uniform_filter(each, _WINDOW), _WINDOW)
        for each in (2 * first * second, first**2 + second**2)
    )
    usual = power.sum() / (np.count_nonzero(second) + 1) + 1e-9
    differ = [ndimage.minimum_filter(power - shared > a * power + b * usual, n) for a, b, n in _UNMATCHED]
    return shared > _SHARED * usual, (second != 0) & np.any(differ, axis=0)


def _bending(level: Thumbnail, where: np.ndarray) -> np.ndarray:
    """The displacement, less the affine one that fits it best ``where``."""
    terms = np.concatenate([np.indices(where.shape), np.ones((1, *where.shape))])
    factors = np.linalg.lstsq(terms[:, where].T, level.displacement[:, where].T, rcond=None)[0]
    return level.displacement - np.tensordot(factors.T, terms, 1)


def _departing(level: Thumbnail, unmatched: np.ndarray, shared: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The connected parts of ``unmatched`` in which the map departs from the motion around them.

    A part is left out if its largest departure lies outside ``inner``.
    """
    matched = shared & ~ndimage.maximum_filter(unmatched, _WINDOW)
    bending = _bending(level, matched)
    weights, *sums = (
        ndimage.gaussian_filter(matched * each, _SURROUNDINGS, truncate=8) for each in (1.0, *bending)
    )
    departure = np.linalg.norm(bending - np.array(sums) / (weights + 1e-12), axis=0)
    labels, count = ndimage.label(unmatched)
    peaks = ndimage.maximum_position(departure, labels, range(1, count + 1))
    return np.isin(labels, [labels[at] for at in peaks if inner[at] and departure[at] > _LEAST_DEPARTURE])
