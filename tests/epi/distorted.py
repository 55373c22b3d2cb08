"""Reversed pairs in closed form: a head of soft blobs, moved along a line by a known shift."""

import numpy as np
from scipy.spatial.transform import Rotation


def head(x, shape):
    """The density at points of shape (d, ...), in voxels."""
    size = np.reshape(shape, (-1, *[1] * len(shape)))
    rng, scaled = np.random.default_rng(0), (x - (size - 1) / 2) / size
    inside = 1 / (1 + np.exp((np.linalg.norm(scaled, axis=0) - 0.33) * 50))
    waves = (np.cos(np.tensordot(rng.normal(0, 14, len(shape)), scaled, 1) + k) for k in range(8))
    return 100 * inside * (1 + 0.09 * sum(waves))


def field(x, shape):
    size = np.reshape(shape, (-1, *[1] * len(shape)))
    return 2.5 * np.exp(-np.square(x / size - 0.4).sum(axis=0) / 0.05) + 2 * (x[0] / size[0] - 0.5)


def scan(shape, axis, rate, step=0, turn=(0, 0, 0)):
    """Signal of x lies at x + rate·field(x). The head and its field are moved by ``step`` and ``turn``."""
    y, centre = np.indices(shape, dtype=float), (np.reshape(shape, (-1, *[1] * len(shape))) - 1) / 2
    matrix = Rotation.from_rotvec(turn, degrees=True).as_matrix()[-len(shape) :, -len(shape) :]
    along = np.eye(len(shape))[axis].reshape(centre.shape)

    def in_head(x):
        return np.tensordot(matrix, x - centre, 1) + centre + np.reshape(step, (-1, *centre.shape[1:]))

    x = y
    for _ in range(25):
        x = y - rate * along * field(in_head(x), shape)
    slope = (field(in_head(x + 1e-4 * along), shape) - field(in_head(x), shape)) / 1e-4
    return head(in_head(x), shape) / (1 + rate * slope)


def truth(shape):
    """The undistorted head, and the shift."""
    x = np.indices(shape, dtype=float)
    return head(x, shape), field(x, shape)


def error(shift):
    """The rms within the head."""
    density, true = truth(shift.shape)
    return np.sqrt(np.mean((shift - true)[density > 30] ** 2))
