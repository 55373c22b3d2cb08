"""Movies with known motion: a microscope's artefacts, hard motions, and gated PET."""

import numpy as np
from scipy import ndimage

from napari_massreg import Deformation
from napari_massreg.samples.simulation import simulate


def _round_crop(frames, rng):
    size = frames.shape[-1]
    return frames * (np.hypot(*(np.indices(frames.shape[1:]) - (size - 1) / 2)) < 0.47 * size)


def _borders(frames, rng):
    for frame, (rows, columns) in zip(frames, rng.integers(0, 12, (len(frames), 2)), strict=True):
        frame[:rows], frame[:, frame.shape[1] - columns :] = 0, 0
    return frames


def _bands(frames, rng):
    """In every fourth frame, by turns saturated, added light, and columns."""
    level, size = frames.mean(), frames.shape[1]
    for k, frame in enumerate(frames[2::4]):
        band = slice(start := rng.integers(size - size // 6), start + size // 6)
        if k % 3 == 0:
            frame[band] = 40 * level
        elif k % 3 == 1:
            frame[band] += rng.poisson(3 * level, frame[band].shape)
        else:
            frame[:, np.arange(size) % 32 < 6] += 10 * level
    return frames


def _comb(frames, rng):
    frames[:, 1::2] = ndimage.shift(frames[:, 1::2], (0, 0, 2.6), order=1, mode="mirror")
    return frames


def _stripes(frames, rng):
    phases = np.arange(frames.shape[1]) / 14 + rng.random((len(frames), 1))
    return frames * (1 + 0.12 * np.sin(2 * np.pi * phases))[..., None]


def _flat_field(frames, rng, ground=0.0):
    size, at = frames.shape[-1], np.indices(frames.shape[1:])
    flat = np.exp(-((np.hypot(*(at - size / 2)) / (0.55 * size)) ** 4))
    for centre in rng.uniform(0, size, (12, 2, 1, 1)):
        flat *= 1 - 0.5 * np.exp(-np.square(at - centre).sum(axis=0) / 12)
    return (frames + ground * frames.mean()) * flat


def _bleaching(frames, rng):
    left = np.geomspace(1, 0.25, len(frames))[:, None, None]
    return rng.binomial(np.int64(frames), left)


ARTEFACTS = {
    "none": lambda frames, rng: frames,
    "round crop": _round_crop,
    "black borders": _borders,
    "stimulus bands": _bands,
    "bidirectional offset": _comb,
    "rolling stripes": _stripes,
    "vignette and dust": _flat_field,
    "the same, on a bright ground": lambda frames, rng: _flat_field(frames, rng, ground=20),
    "bleaching to a quarter": _bleaching,
}


def with_artefact(frames, name, seed=0):
    return np.float32(ARTEFACTS[name](np.float64(frames), np.random.default_rng(seed)))


def shifted(image, offsets, size, photons, seed):
    """(frames, displacement) of a simulated movie whose view also moves by whole ``offsets`` (t, 2)."""
    reach = int(abs(offsets).max())
    movie = simulate(image, len(offsets), size + 2 * reach, photons, seed=seed)
    frames = [
        frame[y : y + size, x : x + size] for frame, (y, x) in zip(movie.frames, reach - offsets, strict=True)
    ]
    inner = movie.displacement[:, :, reach : reach + size, reach : reach + size]
    return np.array(frames), inner + offsets[:, :, None, None]


def cells_in_turn(seed, frames=24, size=96):
    """Nothing moves, and three long cells side by side light up one after the other."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((size, size))
    ground = 20 * np.exp(2 * ndimage.gaussian_filter(rng.standard_normal((size, size)), 2))
    cells = [
        np.exp(-((x - size / 2 - at - 0.1 * (y - size / 2)) ** 2) / 10 - (y - size / 2) ** 2 / 900)
        for at in (-8, 0, 8)
    ]
    return rng.poisson([ground + 150 * cells[3 * t // frames] for t in range(frames)])


def gated_pet(seed, shape=(40, 48, 48), gates=8, counts=3e6):
    """(gates, labels, amounts): a beating heart and a lesion that breathe, with ``counts`` in each gate.

    The labels lie at the gates' mean position, and the amounts are the expected counts within them there.
    """
    rng, ndim = np.random.default_rng(seed), len(shape)
    at = np.indices(shape, float)
    half = (np.reshape(shape, (-1, *[1] * ndim)) - 1) / 2
    heart = half + rng.uniform(-2, 2, half.shape)
    lesion = half * (1 + np.reshape([0.5, -0.45, 0.3][-ndim:], half.shape))
    radius, scale = np.linalg.norm(at - heart, axis=0), min(shape) / 40
    wall, spot = abs(radius - 7 * scale) < 2 * scale, np.linalg.norm(at - lesion, axis=0) < 2.5 * scale
    body = np.linalg.norm((at - half) / half, axis=0) < 0.88
    activity = ndimage.gaussian_filter(body + 8.0 * wall + 10.0 * spot, 1.0)
    activity *= counts / activity.sum()
    labels = ndimage.binary_dilation(wall, iterations=2) + 2 * ndimage.binary_dilation(spot, iterations=3)
    beat = 0.25 * (at - heart) * np.exp(-(radius**2) / (2 * (9 * scale) ** 2))
    breath = np.zeros_like(at)
    breath[0] = 2 * scale * np.exp(-np.square((at - half) / half).sum(axis=0))
    phases = 2 * np.pi * np.arange(gates) / gates
    frames = []
    for phase in phases:
        moved = Deformation.from_displacement(np.cos(phase) * beat + np.sin(phase) * breath)
        back = moved.to_reference(at.reshape(ndim, -1).T).T.reshape(at.shape)
        frames.append(rng.poisson(ndimage.map_coordinates(activity / moved.jacobian, back).clip(0)))
    return np.array(frames), labels, ndimage.sum_labels(activity, labels, [1, 2])


def flicker(warped, movie):
    """The RMS through time of the silent cells' sums, over what photon noise explains.

    The cells are looked up where the corrected movie has them: at the frames' mean position.
    """
    at = np.indices(movie.cells.shape) - movie.displacement.mean(axis=0)
    cells = ndimage.map_coordinates(movie.cells, at, order=0)
    silent = [label for label in np.unique(cells) if label % 3 == 1]
    sums = np.array([ndimage.sum_labels(frame, cells, silent) for frame in warped])
    return float(np.sqrt(np.mean(sums.var(axis=0, ddof=1) / sums.mean(axis=0))))


def stretched_bar(seed, frames=24, stretch=0.8, shape=(80, 200)):
    """(frames, displacement, gauge): a speckled bar that is pulled from x = 0, and narrows."""
    rng, at = np.random.default_rng(seed), np.indices(shape, float)
    speckle = ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)
    middle, length = (shape[0] - 1) / 2, 0.95 * shape[1] / (1 + stretch)
    bar = (abs(at[0] - middle) < shape[0] / 4) & (at[1] < length)
    image = ndimage.gaussian_filter(bar * (1.1 + np.tanh(speckle / speckle.std())), 0.5)
    stack, moves = [], []
    for factor in np.linspace(1, 1 + stretch, frames):
        source = [middle + (at[0] - middle) * factor**0.5, at[1] / factor]
        stack.append(rng.poisson(20 + 500 * ndimage.map_coordinates(image, source, mode="nearest").clip(0)))
        moves.append([(at[0] - middle) * (factor**-0.5 - 1), at[1] * (factor - 1)])
    return np.array(stack), np.array(moves), ndimage.binary_erosion(bar, iterations=5)
