"""Two views of a moving specimen that is larger than the image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pairs import smooth_motion


@dataclass
class Views:
    reference: np.ndarray
    template: np.ndarray
    truth: np.ndarray
    seen: np.ndarray

    @property
    def pair(self):
        return self.reference, self.template

    def error(self, result, where=True):
        return np.linalg.norm(result.deformation.displacement - self.truth, axis=0)[self.seen & where].mean()


def views(
    shape=(64, 72),
    shift=0.0,
    degrees=0.0,
    share=0.025,
    gain=1.0,
    offset=0.0,
    counts=2000,
    grain=1.6,
    seed=0,
    ground=0.0,
    stain=None,
):
    """Mass is kept, but for ``gain``; the ``ground`` is mass too. Both get Poisson noise."""
    rng, ndim, margin = np.random.default_rng(seed), len(shape), max(shape) // 2
    whole = ndimage.gaussian_filter(rng.standard_normal(np.add(shape, 2 * margin)), grain)
    whole = np.exp(0.6 * whole / whole.std()) / 3 + ground
    whole = stain(whole) if stain else whole
    along, angle, turn = (-1, *[1] * ndim), np.radians(degrees), np.eye(ndim)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    x, centre = np.indices(shape), (np.reshape(shape, along) - 1) / 2
    phi = (
        np.tensordot(turn, x + smooth_motion(shape, share, seed) - centre, 1)
        + centre
        + np.reshape(shift, along)
    )
    volume = np.linalg.det(np.moveaxis([np.gradient(each, edge_order=2) for each in phi], (0, 1), (-2, -1)))
    reference = gain * volume * ndimage.map_coordinates(whole, phi + margin, order=3, mode="reflect").clip(0)
    pair = [rng.poisson(counts * each) + offset for each in (reference, whole[tuple(x + margin)])]
    return Views(*pair, phi - x, (abs(phi - centre) <= centre).all(axis=0))


def stains(**motion):
    """Three channels along axis 0: a stain, one that marks all that the first does not, and pure noise."""
    first, second = (
        views(counts=300, stain=each, **motion)
        for each in (lambda x: x.clip(0, 0.8), lambda x: (0.8 - x).clip(0))
    )
    noise = np.random.default_rng(1).poisson(300, (2, *first.seen.shape))
    return Views(*map(np.array, zip(first.pair, second.pair, noise, strict=True)), first.truth, first.seen)


def bleaching(shape=(64, 72)):
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    return 0.9 - 0.4 * np.exp(-((y - 0.4) ** 2 + (x - 0.6) ** 2) / 0.16)
