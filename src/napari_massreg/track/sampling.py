"""An image's cubic B-spline at the displaced centres of a grid's cells."""

import numpy as np

from ..core.compiled import parallel_for, vector_kernel
from ..core.spline_image import cubic_2d, cubic_3d

MARGIN = 2


def sample(coefficients: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values at ``positions`` (d, ...), in index units. The gradient takes the positions' place."""
    values, ndim = np.empty(positions.shape[1:]), len(positions)
    kernel = _sample_2d if ndim == 2 else _sample_3d
    parallel_for(kernel, 0, values.size, 4**ndim, coefficients, positions.reshape(ndim, -1), values.ravel())
    return values


@vector_kernel
def _sample_2d(start: int, stop: int, coefficients: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    for i in range(start, stop):
        values[i], at[0, i], at[1, i] = cubic_2d(coefficients, at[0, i], at[1, i])


@vector_kernel
def _sample_3d(start: int, stop: int, coefficients: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    for i in range(start, stop):
        values[i], at[0, i], at[1, i], at[2, i] = cubic_3d(coefficients, at[0, i], at[1, i], at[2, i])
