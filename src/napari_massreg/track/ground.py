"""The empty ground between separate objects, such as cells. It holds no mass, and ties none to another."""

import numpy as np
from scipy import ndimage

from ..core.lattice import Lattice

_RANGE = (5, 99.5)  # percentiles
_FAINTEST = 0.07  # of that range; a pixel below it is ground
_MOST_FILLED = 0.5  # of the image, by objects
_LARGEST = 0.25  # of all objects, by one of them
_SOFTNESS = 0.02  # the ground's stiffness, over an object's


def _objects(image: np.ndarray) -> np.ndarray:
    low, high = np.percentile(image, _RANGE)
    return image > low + _FAINTEST * (high - low)


def has_separate_objects(image: np.ndarray) -> bool:
    """Whether a smoothed image is mostly ground, with several objects on it."""
    sizes = np.bincount(ndimage.label(_objects(image))[0].ravel())[1:]
    return bool(0 < sizes.sum() < _MOST_FILLED * image.size and sizes.max() < _LARGEST * sizes.sum())


def ground_level(image: np.ndarray) -> float:
    return float(np.median(image[~_objects(image)]))


def firmness(image: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The regulariser's weight at each knot: 1 well inside an object, and nearly 0 on the ground."""
    splines = lattice.sampled(image.shape)
    filled = splines.adjoint(1.0 * _objects(image)) / (splines.adjoint(np.ones(image.shape)) + 1e-9)
    return _SOFTNESS + filled**3
