"""A two-photon calcium movie with known motion, made from a mean image.

The tissue at pixel x of the still scene lies at x + displacement[t] in frame t. Axes are (y, x).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal


@dataclass(frozen=True)
class SimulatedMovie:
    frames: np.ndarray  # (t, y, x) photon counts of the channel that flashes
    static: np.ndarray  # (t, y, x) photon counts of a channel that only moves
    still: np.ndarray  # (t, y, x) the expected counts of `frames`, had nothing moved
    displacement: np.ndarray  # (t, 2, y, x) in pixels
    cells: np.ndarray  # (y, x) labels in the still scene; every third cell is silent
    activity: np.ndarray  # (t, cells) the true dF/F


def simulate(
    mean_image: np.ndarray,
    frames: int = 100,
    size: int = 256,
    photons: float = 2.0,
    jitter: float = 2.0,
    elastic: float = 1.0,
    scan: float = 1.0,
    modes: int = 4,
    cells: int = 45,
    seed: int = 0,
) -> SimulatedMovie:
    """``photons`` is the resting mean of a pixel. The three motions are RMS pixels along each axis.

    ``jitter`` shifts whole frames, ``elastic`` bends them in ``modes`` ways, and ``scan`` is a shift that
    changes from line to line. Brightness does not rise under compression, as in an optical section.
    """
    rng = np.random.default_rng(seed)
    margin = int(np.ceil(4 * (jitter + elastic + scan))) + 2
    scene = _scene(mean_image, size + 2 * margin) * photons
    labels = _cells(scene, cells, margin)
    activity = _activity(rng, frames, labels.max())
    grid = np.indices((size, size), dtype=float)
    inner = (slice(margin, -margin),) * 2
    moving: list[np.ndarray] = []
    static: list[np.ndarray] = []
    still, displacement = [], []
    for gains, back in zip(activity, _motion(rng, frames, size, jitter, elastic, scan, modes), strict=True):
        lit = scene * (1 + ndimage.gaussian_filter(np.append(0, gains)[labels], 1))
        for channel, image in ((moving, lit), (static, scene)):
            channel.append(
                rng.poisson(ndimage.map_coordinates(image, grid - back + margin, mode="mirror").clip(0))
            )
        still.append(lit[inner])
        displacement.append(_forward(back, grid))
    counts = (np.array(each, np.uint16) for each in (moving, static))
    truths = (np.array(each, np.float32) for each in (still, displacement))
    return SimulatedMovie(next(counts), next(counts), next(truths), next(truths), labels[inner], activity)


def tissue(size: int, seed: int = 0) -> np.ndarray:
    """A mean image like that of a cortex: cell bodies and dark vessels in a grainy neuropil."""
    rng = np.random.default_rng(seed)
    bodies = ndimage.binary_dilation(rng.random((size, size)) < 0.0015, np.hypot(*np.mgrid[-4:5, -4:5]) <= 4)
    vessels = np.tanh((_noise(rng, (size, size), (20, 20)) / 0.1) ** 2)
    neuropil = np.exp(0.25 * _noise(rng, (size, size), (1.2, 1.2)) + 0.2 * _noise(rng, (size, size), (5, 5)))
    return ndimage.gaussian_filter((neuropil + 1.2 * bodies) * (0.2 + 0.8 * vessels), 0.8)


def motion_error(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The distance from the truth in each frame and pixel, 16 pixels in from the border.

    A method may choose its own still geometry, so its motion is first composed with its mean offset from the
    truth.
    """
    grid, offset = np.indices(true.shape[2:]), np.zeros_like(true[0])

    def moved(field: np.ndarray) -> np.ndarray:
        return np.array(
            [ndimage.map_coordinates(each, grid + offset, order=1, mode="nearest") for each in field]
        )

    found_mean, true_mean = found.mean(axis=0), true.mean(axis=0)
    for _ in range(6):
        offset = true_mean - moved(found_mean)
    return np.array(
        [np.hypot(*(offset + moved(u) - truth))[16:-16, 16:-16] for u, truth in zip(found, true, strict=True)]
    )


def _scene(image: np.ndarray, size: int) -> np.ndarray:
    """A central square of the image, enlarged if it is too small, with a mean of 1."""
    image = np.asarray(image, float)
    if min(image.shape) < size:
        image = ndimage.zoom(image, size / min(image.shape), mode="mirror")
    top, left = (np.array(image.shape) - size) // 2
    image = image[top : top + size, left : left + size].clip(0)
    return image / image.mean()


def _cells(scene: np.ndarray, count: int, margin: int, radius: int = 4) -> np.ndarray:
    """Discs on the brightest blobs that stay in view."""
    blobs = -ndimage.gaussian_laplace(scene, radius / np.sqrt(2))
    peaks = np.argwhere(blobs == ndimage.maximum_filter(blobs, 4 * radius + 1))
    peaks = peaks[((peaks >= 2 * margin) & (peaks < len(scene) - 2 * margin)).all(axis=1)]
    peaks = peaks[np.argsort(-blobs[tuple(peaks.T)])[:count]]
    labels, (y, x) = np.zeros(scene.shape, int), np.indices(scene.shape)
    for label, (row, column) in enumerate(peaks, 1):
        labels[np.hypot(y - row, x - column) <= radius] = label
    return labels


def _activity(rng: Generator, frames: int, cells: int, rate: float = 0.03, decay: float = 8) -> np.ndarray:
    """Transients of dF/F from 0.5 to 3 that rise at once and fall over `decay` frames."""
    spikes = (rng.random((frames, cells)) < rate) * rng.uniform(0.5, 3, (frames, cells))
    spikes[:, ::3] = 0
    return signal.lfilter([1], [1, -np.exp(-1 / decay)], spikes, axis=0)


def _noise(rng: Generator, shape: tuple[int, ...], sigma: tuple[float, ...]) -> np.ndarray:
    """Smooth Gaussian noise with an RMS of 1."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), sigma, mode="wrap")
    return noise / np.sqrt(np.mean(noise**2))


def _motion(
    rng: Generator, frames: int, size: int, jitter: float, elastic: float, scan: float, modes: int
) -> Iterator[np.ndarray]:
    """Yields, for each frame, how far the tissue that each of its pixels shows has moved."""
    shifts = jitter * _noise(rng, (frames, 2), (1, 0))
    shapes = _noise(rng, (modes, 2, 2 * size, 2 * size), (0, 0, size / 6, size / 6))[..., :size, :size]
    weights = elastic / np.sqrt(modes) * _noise(rng, (frames, modes), (2, 0))
    lines = scan * _noise(rng, (2, frames * size), (0, size / 6)).reshape(2, frames, size, 1)
    for t in range(frames):
        yield shifts[t, :, None, None] + np.tensordot(weights[t], shapes, 1) + lines[:, t]


def _forward(back: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Solves u(x) = back(x + u(x)) by iteration."""
    u = back
    for _ in range(5):
        u = np.array(
            [ndimage.map_coordinates(component, grid + u, order=1, mode="nearest") for component in back]
        )
    return u
