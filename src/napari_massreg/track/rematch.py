"""Search for the patches that a map has lost, such as a cell that moved by more than its own width.

A descent feels only what overlaps. So each patch that the map leaves unmatched is compared with the template
at all shifts nearby, and the map is bent to the shifts that are clearly right. Lengths are in the level's
pixels. Two patches a and b have the misfit var(a − b) / (var a + var b): 0 if equal, and 1 if unrelated.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from .estimate import Estimate
from .level import Level
from .warp import Warp, Warper

_WIDTH, _RADIUS = 2.2, 5  # of a patch's Gaussian window
_REACH = (10, 6)  # shifts along an axis are shorter, in 2D and 3D
_LEAST_SIZE = 6  # reaches; on a coarser grid, objects are blobs that all look alike
_LOST, _FOUND = 0.5, 0.25  # misfits
_CLEAR = 10.0  # a patch's variance, over the median of what the map leaves; a fainter one may be noise
_BETTER = 0.4  # of the misfit under the map
_DISTINCT = 0.7  # of the misfit of any other shift; an edge, or a texture that repeats, has no best one
_NEAR = 2.5  # the descent covers that much by itself
_DISTANCE_COST = 0.1  # the misfit that is added at the full reach, so that the nearest of equals wins
_MOST_PATCHES = (2000, 100)
_ROUGH = 2.0  # Gaussian σ, in knots, of the map about which shifts are tried
_VOTE = 6.0  # widths; a match weighs as much as a box of that side whose pixels are held
_FADING = 0.003  # the weight of no change, where nothing else is near


def rematched(level: Level, channel: int, estimate: Estimate) -> Estimate:
    """``estimate``, bent so that it takes lost patches to their matches; itself if there is none."""
    ndim = level.grid.ndim
    if max(level.grid.shape) < _LEAST_SIZE * _REACH[ndim - 2]:
        return estimate
    warper = Warper(level, estimate)
    (warp,) = warper(estimate.coefficients).warps
    seen, reference = warp.overlap(), _Patches.of(level.reference[channel])
    warped = _Patches.of(warp.intensity(channel).image)
    gain = np.sqrt(np.vdot(seen, reference.variance) / (np.vdot(seen, warped.variance) + 1e-300))
    whole = reference.variance + gain**2 * warped.variance + 1e-12
    left = whole - 2 * gain * (_mean(reference.image * warped.image) - reference.mean * warped.mean)
    misfit, is_clear = left / whole, (reference.variance > _CLEAR * np.median(left)) & (seen > 0.5)
    places = _peaks(np.minimum(reference.variance, left) * (is_clear & (misfit > _LOST)))
    if not len(places):
        return estimate

    smooth = ndimage.gaussian_filter(estimate.coefficients, _ROUGH, axes=range(1, ndim + 1), mode="nearest")
    (rough,) = warper(smooth).warps
    shifts, found = _matches(reference, _Patches.of(gain**2 * rough.intensity(channel).image), places, rough)
    present = np.array([warp.from_knots(each) for each in estimate.coefficients - smooth])
    is_far = np.linalg.norm(shifts - present[:, *places.T].T / level.grid.spacing, axis=1) > _NEAR
    taken = is_far & (found < np.minimum(_FOUND, _BETTER * misfit[*places.T]))
    if not taken.any():
        return estimate
    change = _blended(
        places[taken], shifts[taken] * level.grid.spacing, present, is_clear & (misfit <= _LOST)
    )
    coefficients = estimate.coefficients + [estimate.lattice.fitted(each) for each in change]
    return replace(estimate, coefficients=coefficients, is_rematched=True)


def _mean(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, _WIDTH, radius=_RADIUS, mode="nearest")


@dataclass(frozen=True)
class _Patches:
    """An image's root, in which a bright cell does not outshine its neighbour, and each patch's moments."""

    image: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray) -> "_Patches":
        root = np.sqrt(image.clip(0))
        mean = _mean(root)
        return cls(root, mean, (_mean(root**2) - mean**2).clip(0))


def _peaks(lost: np.ndarray) -> np.ndarray:
    """The highest local maxima above 0, as (n, d) indices."""
    if not lost.any():
        return np.zeros((0, lost.ndim), int)
    places = np.argwhere((lost > 0) & (lost == ndimage.maximum_filter(lost, _RADIUS)))
    return places[np.argsort(-lost[*places.T])[: _MOST_PATCHES[lost.ndim - 2]]]


def _around(image: np.ndarray, places: np.ndarray, radius: int) -> np.ndarray:
    """The box about each place, of shape (n, 2·radius + 1, ...)."""
    padded = np.pad(image.astype(np.float32), radius, mode="edge")
    return sliding_window_view(padded, (2 * radius + 1,) * image.ndim)[*places.T]


def _best_shifts(own: _Patches, other: _Patches, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the patch at each place, its best shift in ``other``, and the misfit; 1 if another is as good."""
    ndim, reach = places.shape[1], _REACH[places.shape[1] - 2]
    window = _mean(np.pad(np.ones((1,) * ndim, np.float32), _RADIUS))
    patches = window * (_around(own.image, places, _RADIUS) - _around(own.mean, places, 0))
    axes = tuple(range(1, ndim + 1))
    regions = _around(other.image, places, _RADIUS + reach)
    size = [fft.next_fast_len(n, True) for n in regions.shape[1:]]
    spectrum = fft.rfftn(regions, size, axes) * fft.rfftn(patches, size, axes).conj()
    covariance = fft.irfftn(spectrum, size, axes)[:, *[slice(2 * reach + 1)] * ndim]
    whole = _around(own.variance, places, 0) + _around(other.variance, places, reach) + 1e-12
    misfit = (1 - 2 * covariance / whole).reshape(len(places), -1)
    shifts = np.indices((2 * reach + 1,) * ndim).reshape(ndim, -1).T - reach
    cost = misfit + _DISTANCE_COST * np.square(shifts / reach).sum(axis=1)
    best, rows = cost.argmin(axis=1), np.arange(len(places))
    is_other = abs(shifts - shifts[best, None]).max(axis=2) > _NEAR
    is_distinct = cost[rows, best] < _DISTINCT * cost.min(axis=1, where=is_other, initial=np.inf)
    is_distinct &= abs(shifts[best]).max(axis=1) < reach  # or a better one may lie beyond
    return shifts[best], np.where(is_distinct, misfit[rows, best], 1.0)


def _matches(
    reference: _Patches, template: _Patches, places: np.ndarray, rough: Warp
) -> tuple[np.ndarray, np.ndarray]:
    """As `_best_shifts`, with the misfit 1 unless the match is seen and leads back to its patch.

    A cell that has vanished would else take its neighbour's counterpart.
    """
    shifts, misfit = _best_shifts(reference, template, places)
    targets = (places + shifts).clip(0, np.subtract(template.image.shape, 1))
    valid = (misfit < _FOUND) & (targets == places + shifts).all(axis=1) & (rough.overlap()[*targets.T] > 0)
    if valid.any():
        valid[valid] = (
            abs(_best_shifts(template, reference, targets[valid])[0] + shifts[valid]).max(axis=1) <= 1
        )
    return shifts, np.where(valid, misfit, 1.0)


def _blended(places: np.ndarray, shifts: np.ndarray, present: np.ndarray, held: np.ndarray) -> np.ndarray:
    """What takes ``present``, of shape (d, *grid), to ``shifts`` at ``places``, and keeps it where ``held``.

    Each pixel takes the mean of what is near it, with weights that fall off slowly.
    """

    def spread(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, 1.5) + 0.1 * ndimage.gaussian_filter(image, 4.0)

    votes = np.zeros((held.ndim + 1, *held.shape))
    votes[:-1, *places.T], votes[-1, *places.T] = shifts.T, 1
    votes = np.array([spread(_mean(each)) for each in votes]) * (_VOTE * _WIDTH) ** held.ndim
    return (votes[:-1] - votes[-1] * present) / (votes[-1] + spread(1.0 * held) + _FADING)
