"""An image's cubic B-spline at the displaced centres of a grid's cells."""

import numpy as np

from ..core.compiled import parallel_for, vector_kernel
from ..core.spline_image import cubic_basis

MARGIN = 2


def sample(coefficients: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values at ``positions`` (d, ...), in index units. The gradient takes the positions' place."""
    values, ndim = np.empty(positions.shape[1:]), len(positions)
    kernel = _sample_2d if ndim == 2 else _sample_3d
    parallel_for(kernel, 0, values.size, 4**ndim, coefficients, positions.reshape(ndim, -1), values.ravel())
    return values


@vector_kernel
def _sample_2d(start: int, stop: int, coefficients: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    rows, columns = coefficients.shape
    for i in range(start, stop):
        y0, wy, sy = cubic_basis(at[0, i], rows)
        x0, wx, sx = cubic_basis(at[1, i], columns)
        total = along_y = along_x = 0.0
        for a in range(4):
            line = slope = 0.0
            for b in range(4):
                c = coefficients[np.uint64(y0 + a), np.uint64(x0 + b)]
                line += wx[b] * c
                slope += sx[b] * c
            total += wy[a] * line
            along_y += sy[a] * line
            along_x += wy[a] * slope
        values[i], at[0, i], at[1, i] = total, along_y, along_x


@vector_kernel
def _sample_3d(start: int, stop: int, coefficients: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    planes, rows, columns = coefficients.shape
    for i in range(start, stop):
        z0, wz, sz = cubic_basis(at[0, i], planes)
        y0, wy, sy = cubic_basis(at[1, i], rows)
        x0, wx, sx = cubic_basis(at[2, i], columns)
        total = along_z = along_y = along_x = 0.0
        for a in range(4):
            plane = plane_y = plane_x = 0.0
            for b in range(4):
                line = slope = 0.0
                for e in range(4):
                    c = coefficients[np.uint64(z0 + a), np.uint64(y0 + b), np.uint64(x0 + e)]
                    line += wx[e] * c
                    slope += sx[e] * c
                plane += wy[b] * line
                plane_y += sy[b] * line
                plane_x += wy[b] * slope
            total += wz[a] * plane
            along_z += sz[a] * plane
            along_y += wz[a] * plane_y
            along_x += wz[a] * plane_x
        values[i], at[0, i], at[1, i], at[2, i] = total, along_z, along_y, along_x
