"""Each frame's shift as a whole, by a search over all shifts. It is where the smooth fit starts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ...core.filling import filled
from ...core.structure import structure
from . import pixels

_REACH = 0.45  # of the view
_ROUNDS = 2
_NEARBY = 2  # binned pixels
_CLEARLY_BETTER = 2.0  # standard deviations of the correlation


class ShiftSearch:
    """Correlates frames' fine structure, whose contrast is evened out so that no bright spot rules it."""

    def __init__(self, shape: Sequence[int], factors: Sequence[int]) -> None:
        self._factors, self._shape = np.array(factors), np.floor_divide(shape, factors)
        self._size = [fft.next_fast_len(math.ceil(n * (1 + _REACH)), real=True) for n in self._shape]
        self._lags = [fft.fftfreq(n, 1 / n) for n in self._size]
        within = [abs(lags) <= _REACH * n for lags, n in zip(self._lags, self._shape, strict=True)]
        self._within = np.all(np.meshgrid(*within, indexing="ij"), axis=0)
        self._chance = math.sqrt(2 * math.log(self._within.sum()))  # the highest peak that noise makes
        self._total: Any = 0.0  # the spectrum of the sum of the sample's aligned frames
        self._own: dict[int, np.ndarray] = {}  # the shifts with which they are in that sum

    def spectrum(self, frame: np.ndarray) -> np.ndarray:
        """Of a frame that is binned by the search's factors."""
        images = []
        for image in frame:
            seen = ~np.isnan(image)
            whole = image if seen.all() else pixels.single(filled(image, seen)) if seen.any() else 0 * seen
            images.append(structure(whole / (np.abs(whole).max() or 1), pixels.single(seen)))
        details = pixels.single(images)
        for axis in (-2, -1):  # stripes and bands, which do not move with the tissue
            details -= details.mean(axis=axis, keepdims=True) * 0.9
        return fft.rfftn(details, self._size)

    def learn(self, spectra: list[np.ndarray], numbers: np.ndarray) -> np.ndarray:
        """Align a sample's frames with each other, and return their shifts in pixels, which add up to 0.

        Each frame first joins the sum of those before it, which follows a drift of any length.
        """
        shifts, total = np.zeros((len(spectra), len(self._size))), spectra[0].copy()
        for t in range(1, len(spectra)):
            shifts[t] = self._best(
                self._scores(spectra[t], total), np.median(shifts[max(t - 5, 0) : t], axis=0)
            )
            total += self._moved(spectra[t], shifts[t])
        for round in range(_ROUNDS + 1):
            shifts -= shifts.mean(axis=0)
            self._total = sum(map(self._moved, spectra, shifts))
            self._own = dict(zip(numbers.tolist(), shifts, strict=True))
            if round < _ROUNDS:
                shifts = self.find(spectra, numbers) / self._factors
        return shifts * self._factors

    def find(self, spectra: list[np.ndarray], numbers: np.ndarray) -> np.ndarray:
        """The shifts (frames, d) of consecutive frames, in pixels."""

        def score(t: int) -> np.ndarray:
            own = self._own.get(int(numbers[t]))
            return self._scores(
                spectra[t], self._total - (0 if own is None else self._moved(spectra[t], own))
            )

        scores = pixels.each(score, range(len(spectra)), math.prod(self._size))
        peaks = np.array([self._best(each, np.zeros(len(self._size))) for each in scores])
        usual = ndimage.median_filter(peaks, (5, 1), mode="mirror")
        return np.array(list(map(self._best, scores, usual))) * self._factors

    def _moved(self, spectrum: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The spectrum of the image at x + shift."""
        waves = [np.exp(2j * np.pi * s * lags / len(lags)) for s, lags in zip(shift, self._lags, strict=True)]
        waves[-1] = waves[-1][: spectrum.shape[-1]]
        return spectrum * math.prod(np.ix_(*map(np.complex64, waves)))

    def _scores(self, spectrum: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The correlation at each shift, in units of its spread over the shifts."""
        scores = fft.irfftn((spectrum * others.conj()).sum(axis=0), self._size)
        spread = 1.25 * np.abs(scores[self._within]).mean()
        return scores * self._within / (spread or 1)

    def _best(self, scores: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The peak near the ``expected`` shift, unless another is clearly higher and is no chance."""
        near = [
            (round(at) + np.arange(-_NEARBY, _NEARBY + 1)) % n
            for at, n in zip(expected, self._size, strict=True)
        ]
        window = scores[np.ix_(*near)]
        peak = [
            each[i] for each, i in zip(near, np.unravel_index(window.argmax(), window.shape), strict=True)
        ]
        if scores.max() > max(window.max() + _CLEARLY_BETTER, self._chance):
            peak = list(np.unravel_index(scores.argmax(), scores.shape))
        elif window.max() < _CLEARLY_BETTER:
            return expected
        shift = np.array([lags[i] for lags, i in zip(self._lags, peak, strict=True)])
        for axis, n in enumerate(self._size):
            low, top, high = (
                scores[*peak[:axis], (peak[axis] + k) % n, *peak[axis + 1 :]] for k in (-1, 0, 1)
            )
            if top > max(low, high):
                shift[axis] += 0.5 * (high - low) / (2 * top - low - high)
        return shift
