"""Move mass along the last axis of an array, keeping each line's total.

Voxel i of a line of n covers [i, i + 1], and a shift is given on its n + 1 faces. A corrected voxel is the
integral of the line between its two shifted faces, so a difference of the line's cumulative sum. That sum is
interpolated by a monotone cubic. Signal that leaves one end of a line enters at the other, as it does in MRI.
"""

import math

import numpy as np
from scipy import ndimage

from ..core.compiled import kernel, parallel_for, vector_kernel

STEEPEST = 0.95  # of the shift along a line; at 1, one of the two maps would be flat


def cumulative(image: np.ndarray) -> np.ndarray:
    """Each line's cumulative sum and its slope at the faces, of shape (lines, n + 1, 2)."""
    lines = np.ascontiguousarray(image, np.float64).reshape(-1, image.shape[-1])
    table = np.empty((len(lines), lines.shape[1] + 1, 2))
    _tabulate(lines, ndimage.spline_filter1d(lines, 3, mode="grid-wrap"), table)
    return table


@kernel
def _tabulate(lines: np.ndarray, coefficients: np.ndarray, table: np.ndarray) -> None:
    n = lines.shape[1]
    for line in range(len(lines)):
        total = 0.0
        for face in range(n + 1):
            after = face if face < n else 0
            low, high = lines[line, face - 1], lines[line, after]
            slope = (coefficients[line, face - 1] + coefficients[line, after]) / 2
            # The spline's slope, within Fritsch and Carlson's bounds: positive data then stays positive.
            least, most = 3 * min(max(low, high), 0.0), 3 * max(min(low, high), 0.0)
            table[line, face, 0], table[line, face, 1] = total, min(max(slope, least), most)
            total += high


@vector_kernel
def mass_below(table: np.ndarray, line: int, position: float) -> tuple[float, float]:
    """A line's mass from 0 to ``position``, and its density there."""
    n, laps = table.shape[1] - 1, 0.0
    if not 0 <= position < n:
        laps = math.floor(position / n)
        position -= laps * n
    voxel = min(max(int(position), 0), n - 1)
    t, left, right = position - voxel, np.uint64(voxel), np.uint64(voxel + 1)
    below, first, second = table[line, left, 0], table[line, left, 1], table[line, right, 1]
    mass = table[line, right, 0] - below
    square, cube = 3 * mass - 2 * first - second, first + second - 2 * mass
    below += laps * table[line, n, 0] + t * (first + t * (square + t * cube))
    return below, first + t * (2 * square + 3 * t * cube)


def integrate(image: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """The image's mass between each two neighbouring ``walls``, of which a line has n + 1."""
    table, out = cumulative(image), np.empty(image.shape)
    walls = np.ascontiguousarray(walls).reshape(len(table), -1)
    parallel_for(_integrate, 0, len(table), 5.0 * walls.shape[1], table, walls, out.reshape(len(table), -1))
    return np.maximum(out, 0, out=out) if image.min() >= 0 else out  # differences of sums round either way


@kernel
def _integrate(first: int, last: int, table: np.ndarray, walls: np.ndarray, out: np.ndarray) -> None:
    for line in range(first, last):
        below = mass_below(table, line, walls[line, 0])[0]
        for voxel in range(out.shape[1]):
            above = mass_below(table, line, walls[line, voxel + 1])[0]
            out[line, voxel], below = above - below, above


def unwarp(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Bring what lies at x + ``shift`` back to x. The outermost faces give way, so that no mass is lost."""
    n = image.shape[-1]
    start = (shift[..., :1] + shift[..., -1:]) / 2
    walls = (np.arange(n + 1) + shift).clip(start, start + n)
    walls[..., :1], walls[..., -1:] = start, start + n
    return integrate(image, walls)


def in_view(shift: np.ndarray) -> np.ndarray:
    """The voxels that come from within the line. Beyond it, a scan wraps around unless it was cropped."""
    n = shift.shape[-1] - 1
    inside = abs(np.arange(n + 1) + shift - n / 2) <= n / 2
    return inside[..., :-1] & inside[..., 1:]


def at_centres(shift: np.ndarray) -> np.ndarray:
    return (shift[..., :-1] + shift[..., 1:]) / 2


def at_faces(shift: np.ndarray) -> np.ndarray:
    """Undo `at_centres`, to fourth order within a line, and without a fold."""
    padded = np.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(2, 2)], "reflect", reflect_type="odd")
    faces = (5 * (padded[..., 1:-2] + padded[..., 2:-1]) - (padded[..., :-3] + padded[..., 3:])) / 8
    return without_folds(faces)


def without_folds(shift: np.ndarray) -> np.ndarray:
    """A copy whose slope along each line is at most `STEEPEST`. What is far from a steeper part stays."""
    shift = np.array(shift, np.float64, order="C")
    _limit_slope(shift.reshape(-1, shift.shape[-1]), STEEPEST, *np.empty((2, shift.shape[-1])))
    return shift


@kernel
def _limit_slope(lines: np.ndarray, steepest: float, low: np.ndarray, high: np.ndarray) -> None:
    """Take the mean of the tightest bounds from below and from above that are nowhere too steep."""
    n = lines.shape[1]
    for line in lines:
        is_steep = False
        for k in range(1, n):
            is_steep |= abs(line[k] - line[k - 1]) > steepest
        if not is_steep:
            continue
        low[0] = high[0] = line[0]
        for k in range(1, n):
            low[k], high[k] = min(line[k], low[k - 1] + steepest), max(line[k], high[k - 1] - steepest)
        for k in range(n - 2, -1, -1):
            low[k], high[k] = min(low[k], low[k + 1] + steepest), max(high[k], high[k + 1] - steepest)
        for k in range(n):
            line[k] = (low[k] + high[k]) / 2


def transport_shift(up: np.ndarray, down: np.ndarray, rates: tuple[float, float]) -> np.ndarray:
    """The shift that matches each line exactly, on its own: equal shares of the two totals meet halfway."""
    n = up.shape[-1]
    faces, shares = np.arange(n + 1.0), np.linspace(0, 1, 4 * n + 1)
    floor = 1e-3 * max(up.max(), down.max())  # makes the sums strictly increasing
    sums = np.zeros((2, up.size // n, n + 1))
    np.cumsum(np.maximum([up, down], floor).reshape(2, -1, n), axis=-1, out=sums[..., 1:])
    shift = np.empty(sums.shape[1:])
    for out, *both in zip(shift, *(sums / sums[..., -1:]), strict=True):
        in_up, in_down = (np.interp(shares, line, faces) for line in both)
        moves = (in_up - in_down) / sum(rates)
        out[:] = np.interp(faces, in_up - rates[0] * moves, moves)
    return shift.reshape(*up.shape[:-1], n + 1)
