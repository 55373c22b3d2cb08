"""An image's fine structure, free of its brightness and contrast."""

import numpy as np
from scipy import ndimage

_FINEST, _COARSEST, _CONTRAST_WIDTH = 0.8, 3.0, 4.0  # Gaussian σ, in cells
_FAINT = 0.3  # of the mean contrast; fainter structure may be noise, and is not raised to the same level
_EDGE_WIDTH, _FAINT_EDGE = 2.0, 0.25  # as above, for `edges`
_SIGN_WIDTH = 1.0  # Gaussian σ, in cells, over which an edge keeps its direction
_VALUES, _CHANCE = 16, 4.0  # bins of an image's range; standard deviations of a bin's sum
_LEAST_SMOOTHING = 0.7  # with more, the noise of neighbouring cells adds up


def detail(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, _FINEST) - ndimage.gaussian_filter(image, _COARSEST)


def structure(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The detail, with its contrast evened out, so that no bright spot rules it."""
    band = detail(image)
    power = ndimage.gaussian_filter(weight * band**2, _CONTRAST_WIDTH)
    return weight * band / np.sqrt(power + _FAINT * power.mean() + 1e-20)


def edges(image: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """The gradient's length over its local mean: where an image changes, whichever way and however much.

    The image should be smoothed to its noise. ``weight`` says how far each pixel counts.
    """
    length = np.linalg.norm(_gradient(image), axis=0)
    faint = _FAINT_EDGE * np.average(length, weights=weight) + 1e-20
    return length / (ndimage.gaussian_filter(length, _EDGE_WIDTH) + faint)


def steepness(image: np.ndarray) -> np.ndarray:
    """From 0 where the image is flat but for noise, to 1 near its edges."""
    power = np.square(_gradient(ndimage.gaussian_filter(image, 1.0, output=np.float32))).sum(axis=0)
    power = ndimage.gaussian_filter(power, 1.5)
    return power / (power + _FAINT * power.mean() + 1e-20)


def edge_agreement(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray | float = 1.0
) -> tuple[float, float]:
    """How far the edges of two aligned images run the same way, and how far opposite ways.

    Both are from 0 to 1, and add up to 1 at most. One contrast gives about (1, 0), a negative (0, 1), and
    unrelated images two small and equal values. The images should be smoothed to their noise.
    """
    directions = [_directions(image, weight) for image in (first, second)]
    cosine, *lengths = (
        ndimage.gaussian_filter((directions[j] * directions[k]).sum(axis=0), _SIGN_WIDTH)
        for j, k in ((0, 1), (0, 0), (1, 1))
    )
    whole = np.vdot(*lengths) + 1e-300
    return float(np.square(cosine.clip(0)).sum() / whole), float(
        np.square(cosine.clip(None, 0)).sum() / whole
    )


def reversed_share(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray | float = 1.0, smoothing: float = 0.0
) -> float:
    """The share of the aligned edges that lie at values where one image falls as the other rises.

    Edges are pooled over the whole image by their value, in either image. So noise and small misalignments
    cancel, and one contrast gives 0. ``smoothing`` is the Gaussian σ that the images have had, in cells.
    """
    cosine = np.einsum("k...,k...->...", _directions(first, weight), _directions(second, weight)).ravel()
    shares, deviations = [], _CHANCE * max(smoothing / _LEAST_SMOOTHING, 1) ** (first.ndim / 2)
    for image in (first, second):
        low, high = np.percentile(image.ravel()[:: image.size // 10_000 * 2 + 1], [0.5, 99.5])
        bins = ((image.ravel() - low) * (_VALUES / (high - low + 1e-20))).clip(0, _VALUES - 1).astype(np.intp)
        sums, chance = np.bincount(bins, cosine), deviations * np.sqrt(np.bincount(bins, cosine**2))
        shares.append(-sums[sums < -chance].sum() / (abs(sums).sum() + 1e-300))
    return float(max(shares))


def _directions(image: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    """The gradient, with a length near 1 unless it is faint."""
    slopes = weight * _gradient(image)
    power = np.square(slopes).sum(axis=0)
    return slopes / np.sqrt(power + _FAINT * power.mean() + 1e-300)


def _gradient(image: np.ndarray) -> np.ndarray:
    return np.array([ndimage.correlate1d(image, [-0.5, 0, 0.5], axis) for axis in range(image.ndim)])


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second)) / (
        float(np.linalg.norm(first)) * float(np.linalg.norm(second)) + 1e-300
    )
