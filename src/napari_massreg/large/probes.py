"""Fit a few small blocks of a level first: they choose its weights, and tell whether it adds any detail."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import ndimage

from ..assess.comparison import Comparison
from ..core.grid import Grid
from ..core.window import Window
from .folder import Outcome

# Roughness is the mean squared wave number of a gradient.
_SMOOTH_STRUCTURE = 0.2  # features that are about 6 pixels wide
_SMOOTH_NOISE = 0.55  # of the roughness of white noise
# A probe's gain is about 1 if it has fitted white noise. In 3D, a level costs too much for a little more.
_GAIN_OF_NOISE, _GAIN_OF_SMOOTH_NOISE = {2: 1.5, 3: 5.0}, 50.0
_CELLS = 12  # along an axis, among which the places are chosen
_NEIGHBOURHOOD = 9  # pixels of the overview
_TELLING = 0.5  # of the best probe's correlation
_TEXTURED = 0.25  # of the texture that is typical of the specimen; a place with less tells little


def probe_places(comparison: Comparison, count: int) -> list[np.ndarray]:
    """Places with texture, far apart, as shares of the box. The first is where the overview fits worst."""
    texture, misfit = _texture_and_misfit(comparison)
    cells = Window.tiles(texture.shape, [-(-n // _CELLS) for n in texture.shape])
    peaks = np.array([_peak(texture[cell.slices]) + cell.start for cell in cells])
    amounts = texture[*peaks.T]
    typical = np.average(amounts, weights=amounts)
    usable = amounts >= _TEXTURED * typical
    places, weights = (peaks[usable] + 0.5) / texture.shape, np.minimum(amounts[usable], typical)
    chosen = [(_peak(misfit * (texture >= _TEXTURED * typical)) + 0.5) / texture.shape]
    central = 1 - abs(places - 0.5).max(axis=1)
    while len(chosen) < count:
        apart = np.linalg.norm(places[:, None] - chosen, axis=-1).min(axis=1)
        chosen.append(places[np.argmax(apart * weights * central**2)])
    return chosen


def _peak(values: np.ndarray) -> np.ndarray:
    return np.array(np.unravel_index(values.argmax(), values.shape))


def _texture_and_misfit(comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """Around each pixel: the gradient that both images share, and the square of the rest."""
    reference, covered = comparison.pair.reference, comparison.covered
    peak, inside = abs(reference).max(), ndimage.minimum_filter(covered, 3)
    gain = reference.sum(where=covered) / (comparison.carried.sum(where=covered) or 1.0)
    images = [(each / peak).astype(np.float32) for each in (reference, gain * comparison.carried)]
    shared, misfit = np.zeros((2, *reference.shape), np.float32)
    for axis in range(reference.ndim):
        first, second = (np.gradient(each, axis=axis) * inside for each in images)
        shared += abs(first * second) if comparison.match == "structure" else first * second
        misfit += np.square(first - second)
    shared, misfit = (ndimage.uniform_filter(each, _NEIGHBOURHOOD) for each in (shared, misfit))
    return np.sqrt(shared.clip(1e-30)), misfit


def shared_weights(probes: Sequence[Outcome]) -> dict[str, np.ndarray]:
    """The geometric means of what the probes have chosen, but for those that found little to follow."""
    correlations = np.array([correlation_of(each) for each in probes]).clip(0)
    telling = list(compress(probes, correlations >= _TELLING * correlations.max()))
    return {
        name: np.exp(np.mean(np.log(np.add([each[name] for each in telling], 1e-300)), axis=0))
        for name in ("precision", "noise", "strength", "curvature")
    }


def correlation_of(fit: Outcome) -> float:
    """That of the two images' gradients, after a block's fit."""
    shared, first, second = fit["products"][:, 0].sum(axis=0)
    return float(shared / (np.sqrt(first * second) + 1e-300))


def adds_detail(probe: Outcome, grid: Grid, coarser: Grid, smoothing: float) -> bool:
    """Whether a probe has found more on ``grid`` than the ``coarser`` one holds, in the images or the motion.

    A fit gains much from the smooth noise of an enlarged image, and is no nearer to the truth for it.
    """
    shared, first, second = probe["products"][np.not_equal(grid.shape, coarser.shape)].sum(axis=0).T
    if abs(shared[1]) >= _SMOOTH_STRUCTURE * shared[0]:
        return True
    noise = np.sqrt(first * second) - shared
    slope = np.diff(ndimage.gaussian_filter(np.pad([1.0], 20), smoothing))  # of smoothed white noise
    is_smooth = noise[1] * np.square(slope).sum() < _SMOOTH_NOISE * noise[0] * np.square(np.diff(slope)).sum()
    return bool(probe["gain"] > (_GAIN_OF_SMOOTH_NOISE if is_smooth else _GAIN_OF_NOISE[grid.ndim]))
