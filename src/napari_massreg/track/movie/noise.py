"""The noise of a movie's residuals, and the share of signal in its mean.

The noise's covariance is taken as C = D·N·D: D² is each pixel's variance, and N is a stationary filter.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from . import pixels
from .basis import along_axes

_BOX = 3  # pixels along each axis
_COHERENT = 1.3  # times the usual ratio of a box's variance to a pixel's, from which the excess counts
_VARIANCE_FLOOR = 0.05  # of the mean variance, so that a black ground has a finite weight
_SPECTRUM_FLOOR = 0.3  # of the median: interpolation damps the finest noise, but the signal too
_SIGNIFICANT = 2.0  # standard deviations of a smoothed spectrum


@dataclass(frozen=True)
class ResidualSums:
    """Sums over frames, for each pixel: of the squared residual, of 1, and of a box's squared mean."""

    squares: np.ndarray
    count: np.ndarray
    box_squares: np.ndarray

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "ResidualSums":
        return cls(
            *(np.zeros(each, np.float32) for each in (shape, shape, np.floor_divide(shape, _box(shape))))
        )

    def add(self, image: np.ndarray, residual: np.ndarray, weight: float) -> None:
        flat = self.squares.ravel(), self.count.ravel()
        pixels.accumulate_squares(image.ravel(), residual.ravel(), weight, *flat)
        self.box_squares[...] += np.float32(weight) * pixels.binned(residual[None], _box(image.shape))[0] ** 2

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(
            self.squares + other.squares, self.count + other.count, self.box_squares + other.box_squares
        )

    def variances(self, is_shared: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's variance, and D².

        A cell that flashes misleads more than noise of the same variance, since its pixels err together. So
        D² is raised where the boxes' means vary more than their pixels suggest.
        """
        shape, frames = self.count.shape, max(float(self.count.max()), 1)
        width = max(1.0, (100 / frames) ** (1 / len(shape)) / 3.5)  # so that about 100 values are averaged
        squares, count = (
            ndimage.gaussian_filter(each, width) for each in (self.squares, self.count * is_shared)
        )
        variance = squares / (count + 1e-10)
        floor = _VARIANCE_FLOOR * variance.mean() + least
        variance = np.where(is_shared, variance, variance.mean()) + floor
        boxes = (self.box_squares, pixels.binned(self.squares[None], _box(shape))[0] + floor * frames)
        coherence = np.divide(*(ndimage.gaussian_filter(each, width) for each in boxes))
        usual = np.median(coherence[coherence >= 0.1 * coherence.mean()])
        return variance, variance * _enlarged(np.maximum(coherence / (_COHERENT * usual + 1e-30), 1), shape)


def _box(shape: tuple[int, ...]) -> list[int]:
    return [min(_BOX, max(n // 16, 1)) for n in shape]


def noise_spectrum(residuals: list[np.ndarray], seen: float) -> np.ndarray:
    """N, from residuals that are divided by D. They are 0 but for the share ``seen`` of their pixels."""
    powers = pixels.each(lambda each: fft.dctn(each, norm="ortho") ** 2, residuals, residuals[0].size)
    spectrum = _smoothed(np.mean(powers, axis=0) / max(seen, 1e-3))[0]
    return np.maximum(spectrum, _SPECTRUM_FLOOR * np.median(spectrum) + 1e-4)


def wiener_filter(mean: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The share of signal at each frequency of a mean without one fold. The folds' spread tells the noise."""
    folds, some = len(others), others[:4]
    noise = np.mean([fft.dctn(other - mean, norm="ortho") ** 2 for other in some], axis=0) * (folds - 1)
    noise, samples = _smoothed(noise)
    power = _smoothed(fft.dctn(mean - mean.mean(), norm="ortho") ** 2)[0]
    signal = np.maximum(power - np.float32(1 + _SIGNIFICANT * np.sqrt(2 / samples)) * noise, 0)
    return signal / (signal + noise * (folds / (folds - 1)) + 1e-30)


def filtered(image: np.ndarray, response: np.ndarray) -> np.ndarray:
    """An image, mirrored at its walls, through a filter that is given at the frequencies of its DCT."""
    return fft.idctn(fft.dctn(image, norm="ortho") * response, norm="ortho", overwrite_x=True)


def _smoothed(power: np.ndarray) -> tuple[np.ndarray, float]:
    """A smooth spectrum from a periodogram, and the number of its values that each point averages."""
    widths = [max(n / 32, 3.0) for n in power.shape]
    down, up = zip(*map(_smoothing, power.shape, widths), strict=True)
    samples = math.prod(min(3.5 * width, n) for width, n in zip(widths, power.shape, strict=True))
    return along_axes(up, along_axes(down, power)), samples


@lru_cache(maxsize=32)
def _smoothing(size: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian averages at a few points of an axis, and the interpolation back from them."""
    points = np.linspace(0, size - 1, math.ceil(size / width) + 1)
    distance = np.arange(size) - points[:, None]
    down = np.exp(-0.5 * (distance / width) ** 2) * (abs(distance) < 4 * width)
    up = np.maximum(1 - abs(distance.T) / points[1], 0)
    return pixels.single(down / down.sum(axis=1, keepdims=True)), pixels.single(up)


def _enlarged(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A binned image, linearly interpolated to the pixels."""
    for axis, (n, size) in enumerate(zip(image.shape, shape, strict=True)):
        at = np.clip((np.arange(size) + 0.5) / (size // n) - 0.5, 0, n - 1)
        lower, upper = (image.take(rounded(at).astype(int), axis) for rounded in (np.floor, np.ceil))
        image = lower + (upper - lower) * np.float32(at % 1).reshape(-1, *[1] * (len(shape) - 1 - axis))
    return image
