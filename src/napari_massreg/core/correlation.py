"""Masked cross-correlation over all shifts by whole pixels (Padfield), by FFT."""

from collections.abc import Sequence

import numpy as np
from scipy import fft


class MaskedCorrelation:
    """Of one image with others. Each is 0 where it is not ``seen``, and is padded to ``size``."""

    def __init__(self, image: np.ndarray, seen: np.ndarray, size: Sequence[int]) -> None:
        self._size = size
        self._own = self._spectra(image, seen)

    def _spectra(self, image: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return fft.rfftn(np.array([image, image**2, seen]), self._size)

    def sums(self, other: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Σ image(x + shift)·other(x), Σ image(x + shift)² and Σ other(x)², over what both see."""
        return fft.irfftn(self._own * self._spectra(other, seen)[[0, 2, 1]].conj(), self._size)

    def largest_products(self, other: np.ndarray) -> np.ndarray:
        """The largest Σ image(x + shift)·other(x), for ``other`` and for it turned by 180°."""
        spectrum = fft.rfftn(other, self._size)
        products = fft.irfftn(self._own[0] * np.array([spectrum.conj(), spectrum]), self._size)
        return products.reshape(2, -1).max(axis=1)

    def best_shift(self, scores: np.ndarray) -> list[int]:
        """In pixels, for scores that are laid out like one of the sums."""
        peak = np.unravel_index(scores.argmax(), self._size)
        return [(int(k) + n // 2) % n - n // 2 for k, n in zip(peak, self._size, strict=True)]
