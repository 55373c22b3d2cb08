"""Speckles with a known motion, and a lazy array that records what is read of it."""

import numpy as np
from scipy import ndimage


def speckle(shape, grain=1.5, seed=0):
    pattern = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), grain)
    return 100 + 20 * pattern / pattern.std()


def rippled(shape, grain=1.5, noise=1.0, closed=False, seed=0):
    """The reference, the template and the displacement: a drift, and a ripple of 0.8 px every 80 px.

    A ``closed`` motion fades towards the border, and keeps the mass.
    """
    template, at = speckle(shape, grain, seed), np.indices(shape).astype(float)
    u = 2.3 + 0.8 * np.sin(np.roll(at, 1, axis=0) * 2 * np.pi / 80)
    if closed:
        u *= np.prod([np.sin(np.pi * (index + 0.5) / n) for index, n in zip(at, shape, strict=True)], axis=0)
    reference = ndimage.map_coordinates(template, at + u, mode="mirror")
    if closed:
        reference *= np.linalg.det(np.array([np.gradient(each) for each in at + u]).T).T
    rng = np.random.default_rng(seed + 1)
    return reference + rng.normal(0, noise, shape), template + rng.normal(0, noise, shape), u


def distance(first, second, border=0):
    """Between two displacements, at each pixel but those of the ``border``."""
    return np.linalg.norm(first - second, axis=0)[(slice(border, -border or None),) * len(first)]


class Watched:
    """An array that can only be sliced."""

    def __init__(self, array, nan_is_unseen=False):
        self._array, self.shape, self.dtype, self.sizes = array, array.shape, array.dtype, []
        self.nan_is_unseen = nan_is_unseen

    def __getitem__(self, index):
        self.sizes.append(self._array[index].size)
        return self._array[index]
