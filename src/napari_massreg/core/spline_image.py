"""The template as a cubic B-spline, eq. (26), mirrored at the walls."""

import numpy as np
from scipy import ndimage

from .compiled import inlined, loop_kernel, parallel_for
from .grid import Grid

_MARGIN = 2


def spline_coefficients(image: np.ndarray) -> np.ndarray:
    # Whole reflections hide the start-up error of SciPy's recursive filter on short axes.
    margin = [n * (12 // n + 1) if n < 12 else 0 for n in image.shape]
    padded = np.pad(image, [(m, m) for m in margin], mode="symmetric")
    coefficients = ndimage.spline_filter(padded, order=3, mode="reflect")
    return coefficients[tuple(slice(m, m + n) for m, n in zip(margin, image.shape, strict=True))]


def without_undershoot(density: np.ndarray) -> np.ndarray:
    """The density, blurred just where its interpolant would dip towards zero beside an edge.

    A spline is no lower than its lowest coefficient. Low ones are raised at their neighbours' expense.
    """
    coefficients = spline_coefficients(density)
    least = 0.5 * density.min()
    if coefficients.min() >= least:
        return density
    # Taking the samples themselves as coefficients blurs by a variance of 1/3, and is always positive.
    shortfall = np.maximum(least - coefficients, 0) / np.maximum(density - coefficients, 1e-300)
    share = ndimage.maximum_filter(np.minimum(shortfall, 1), size=3, mode="reflect")
    blurred = coefficients + share * (density - coefficients)
    for axis in range(density.ndim):
        blurred = ndimage.correlate1d(blurred, [1 / 6, 4 / 6, 1 / 6], axis, mode="reflect")
    return blurred * (density.sum() / blurred.sum())


class SplineImage:
    def __init__(self, grid: Grid, image: np.ndarray) -> None:
        self._grid = grid
        self.coefficients = np.ascontiguousarray(
            np.pad(spline_coefficients(image), _MARGIN, mode="symmetric")
        )

    def at_displaced_centres(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient at φ of each cell's centre, eq. (27) and (28)."""
        grid = self._grid
        value, gradient = grid.zeros(), grid.zeros(grid.ndim, dtype=np.float32)
        sample = _sample_2d if grid.ndim == 2 else _sample_3d
        cost = 4**grid.ndim * grid.cell_count / grid.shape[0]
        parallel_for(sample, 0, grid.shape[0], cost, self.coefficients, grid.strides, u, value, gradient)
        return value, gradient


Weights = tuple[float, float, float, float]


@loop_kernel
def cubic_basis(position: float, padded_length: int) -> tuple[int, Weights, Weights]:
    """The first coefficient that a position draws on, and the four weights for the value and the slope."""
    wall = padded_length - 2 * _MARGIN - 0.5
    x = (wall if position > wall else position if position > -0.5 else -0.5) + (_MARGIN - 1)
    first = int(x)
    t = x - first
    s = 1 - t
    values = (s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6)
    slopes = (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)
    return first, values, slopes


@inlined
def cubic_2d(coefficients: np.ndarray, y: float, x: float) -> tuple[float, float, float]:
    """The spline's value at a position in index units, and its slope along each axis."""
    y0, wy, sy = cubic_basis(y, coefficients.shape[0])
    x0, wx, sx = cubic_basis(x, coefficients.shape[1])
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
    return total, along_y, along_x


@inlined
def cubic_3d(coefficients: np.ndarray, z: float, y: float, x: float) -> tuple[float, float, float, float]:
    """Like `cubic_2d`, in a volume."""
    z0, wz, sz = cubic_basis(z, coefficients.shape[0])
    y0, wy, sy = cubic_basis(y, coefficients.shape[1])
    x0, wx, sx = cubic_basis(x, coefficients.shape[2])
    total = along_z = along_y = along_x = 0.0
    for a in range(4):
        for b in range(4):
            line = slope = 0.0
            for e in range(4):
                c = coefficients[np.uint64(z0 + a), np.uint64(y0 + b), np.uint64(x0 + e)]
                line += wx[e] * c
                slope += sx[e] * c
            total += wz[a] * wy[b] * line
            along_z += sz[a] * wy[b] * line
            along_y += wz[a] * sy[b] * line
            along_x += wz[a] * wy[b] * slope
    return total, along_z, along_y, along_x


@loop_kernel
def _sample_2d(
    start: int,
    stop: int,
    coefficients: np.ndarray,
    strides: tuple[int, int],
    u: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
) -> None:
    columns = coefficients.shape[1]
    for y in range(start, stop):
        for x in range(columns - 2 * _MARGIN):
            i = (y + 1) * strides[0] + x + 1
            at_y, at_x = y + (u[0, i] + u[0, i + strides[0]]) / 2, x + (u[1, i] + u[1, i + 1]) / 2
            value[i], gradient[0, i], gradient[1, i] = cubic_2d(coefficients, at_y, at_x)


@loop_kernel
def _sample_3d(
    start: int,
    stop: int,
    coefficients: np.ndarray,
    strides: tuple[int, int, int],
    u: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
) -> None:
    _, rows, columns = coefficients.shape
    for z in range(start, stop):
        for y in range(rows - 2 * _MARGIN):
            for x in range(columns - 2 * _MARGIN):
                i = (z + 1) * strides[0] + (y + 1) * strides[1] + x + 1
                value[i], gradient[0, i], gradient[1, i], gradient[2, i] = cubic_3d(
                    coefficients,
                    z + (u[0, i] + u[0, i + strides[0]]) / 2,
                    y + (u[1, i] + u[1, i + strides[1]]) / 2,
                    x + (u[2, i] + u[2, i + 1]) / 2,
                )
