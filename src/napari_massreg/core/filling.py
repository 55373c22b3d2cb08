"""Continue an image into the pixels that do not count, from those that do."""

import numpy as np


def filled(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Outside ``mask``, the mean of the nearest pixels inside. What ``image`` holds there is never read."""
    return image if mask is None else _filled(np.where(mask, image, 0.0), mask.astype(np.float64))


def _filled(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    seen = count > 0
    mean = np.divide(total, count, out=np.zeros_like(total), where=seen)
    if seen.all():
        return mean
    coarse = _filled(_halved(total), _halved(count))
    for axis, size in enumerate(total.shape):
        position = np.clip(np.arange(size) / 2 - 0.25, 0, coarse.shape[axis] - 1)
        lower, upper = (coarse.take(rounded(position).astype(int), axis) for rounded in (np.floor, np.ceil))
        coarse = lower + (upper - lower) * (position % 1).reshape(-1, *[1] * (total.ndim - 1 - axis))
    return np.where(seen, mean, coarse)


def _halved(array: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(array.shape):
        array = np.add.reduceat(array / 2, np.arange(0, size, 2), axis)
    return array
