"""Fit a few small blocks of a level first: they choose its weights, and tell whether it adds any detail."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..assess.comparison import Comparison
from ..core.grid import Grid
from .folder import Outcome

# Roughness is the mean squared wave number of a gradient. White noise has about 2, after its smoothing.
_SMOOTH_STRUCTURE, _SMOOTH_NOISE = 0.2, 1.0
# A probe's gain is about 1 if it has fitted white noise. In 3D, a level costs too much for a little more.
_GAIN_OF_NOISE, _GAIN_OF_SMOOTH_NOISE = {2: 1.5, 3: 5.0}, 50.0
_CELLS = 12  # along an axis, among which the places are chosen
_TEXTURED = 0.25  # of the texture that is typical of the specimen; a place with less tells little


def probe_places(comparison: Comparison, count: int) -> list[np.ndarray]:
    """Places with texture, far apart, as shares of the box. The first is where the overview fits worst."""
    reference, covered = comparison.pair.reference, comparison.covered
    peak, inside = abs(reference).max(), ndimage.minimum_filter(covered, 3)
    counts = np.minimum(reference.shape, _CELLS)

    def summed(image: np.ndarray) -> np.ndarray:
        for axis, n in enumerate(counts):
            image = np.add.reduceat(image, np.arange(n) * image.shape[axis] // n, axis)
        return image.ravel()

    texture, misfit = np.full(counts.prod(), 1e-300), np.zeros(counts.prod())
    gain = reference.sum(where=covered) / (comparison.carried.sum(where=covered) or 1.0)
    for axis in range(reference.ndim):
        first, second = (
            np.gradient(each / peak, axis=axis) * inside for each in (reference, gain * comparison.carried)
        )
        texture += summed(np.sqrt((first * second).clip(0)))
        misfit += summed(np.square(first - second))
    order = np.argsort(texture)
    typical = texture[order[np.searchsorted(np.cumsum(texture[order]), texture.sum() / 2)]]
    usable = texture >= _TEXTURED * typical
    places = ((np.indices(counts.tolist()).reshape(len(counts), -1).T + 0.5) / counts)[usable]
    weights, chosen = np.minimum(texture[usable], typical), [int(np.argmax(misfit[usable]))]
    while len(chosen) < min(count, len(places)):
        apart = np.linalg.norm(places[:, None] - places[chosen], axis=-1).min(axis=1)
        central = 1 - abs(places - 0.5).max(axis=1)
        chosen.append(int(np.argmax(apart * weights * central**2)))
    return list(places[chosen])


def shared_weights(probes: Sequence[Outcome]) -> dict[str, np.ndarray]:
    """The geometric means of what the probes have chosen."""
    return {
        name: np.exp(np.mean(np.log(np.add([each[name] for each in probes], 1e-300)), axis=0))
        for name in ("precision", "noise", "strength", "curvature")
    }


def adds_detail(probe: Outcome, grid: Grid, coarser: Grid) -> bool:
    """Whether a probe has found more on ``grid`` than the ``coarser`` one holds, in the images or the motion.

    A fit gains much from the smooth noise of an enlarged image, and is no nearer to the truth for it.
    """
    shared, first, second = probe["products"][np.not_equal(grid.shape, coarser.shape)].sum(axis=0).T
    if abs(shared[1]) >= _SMOOTH_STRUCTURE * shared[0]:
        return True
    noise = np.sqrt(first * second) - shared
    is_smooth = noise[1] < _SMOOTH_NOISE * noise[0]
    return bool(probe["gain"] > (_GAIN_OF_SMOOTH_NOISE if is_smooth else _GAIN_OF_NOISE[grid.ndim]))
