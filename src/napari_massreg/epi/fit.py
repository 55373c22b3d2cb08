"""Find the shift and the movement by Gauss-Newton, from a coarse grid to the images' own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.pyramid import average_image
from .lines import transport_shift, without_folds
from .movement import Movement, first_guess, improved
from .multigrid import LineMultigrid
from .objective import Linearisation, Objective, ReversedPair

_COARSEST = 12  # voxels along an axis
_TREND_WIDTH = 1.5  # the Gaussian's, in voxels of the mean size
_TRENDS = 2  # on each level: the second comes from that level's own solution
_TOLERANCE = 0.005  # a step's rms where there is signal, in voxels
_STALLED_NEARBY = 0.05  # a step below this may fail on the interpolant's kinks, and still counts as converged
_FORCING = 0.1
_MOST_ITERATIONS = 30
_STEP_LENGTHS = 0.5 ** np.arange(6)
_MOST_MOVES = 6  # on a level
_LEAST_MOVEMENT = 0.03  # in voxels; less is not worth the blur of resampling
_MOVEMENT_VOXELS = 20_000  # a level of this size finds the movement as well as any finer one


@dataclass(frozen=True, eq=False)
class Fit:
    pair: ReversedPair  # with the movement undone
    shift: np.ndarray  # on the faces
    movement: Movement
    converged: bool


def fit(pair: ReversedPair, progress: Callable[[float], object]) -> Fit:
    """``progress`` is called often, with a rough fraction of the work."""
    movement, shift = _find_movement(pair, partial(progress, 0.0))
    pair = _with_line_noise(movement.undone(pair), _resized(shift, pair.up.shape))
    levels = _pyramid(pair)
    work = np.cumsum([level.up.size for level in levels]) / sum(level.up.size for level in levels)
    shift, done = _start(levels[0]), 0.0

    def report(goal: float) -> None:
        nonlocal done
        done += (goal - done) / 4  # the number of iterations is not known beforehand
        progress(done)

    for level, goal in zip(levels, work.tolist(), strict=True):
        shift = _resized(shift, level.up.shape)
        for _ in range(_TRENDS):
            point, converged = _minimise(level, shift, partial(report, goal))
            shift = point.shift
    return Fit(pair, shift, movement, converged)


def _find_movement(pair: ReversedPair, report: Callable[[], object]) -> tuple[Movement, np.ndarray]:
    """The movement, and a rough shift on a coarse grid."""
    movement, levels = first_guess(pair), _pyramid(pair)
    shift = _start(movement.undone(levels[0]) if movement.distance else levels[0])
    for level in levels:
        shift = _resized(shift, level.up.shape)
        for _ in range(_MOST_MOVES):
            aligned, previous = movement.undone(level), movement
            movement, shift = improved(movement, aligned, _minimise(aligned, shift, report)[0])
            if Movement(movement.parameters - previous.parameters).reach(level) < _TOLERANCE:
                break
        if level.up.size >= _MOVEMENT_VOXELS:
            break
    return movement if movement.reach(pair) >= _LEAST_MOVEMENT else Movement.of_gain(movement.gain), shift


def _with_line_noise(pair: ReversedPair, shift: np.ndarray) -> ReversedPair:
    """Raise the noise to what the lines' totals show. The shift only tells which part both images see.

    In a scan, ghosts and lost signal far outweigh the thermal noise, and a line would turn them into streaks.
    """
    excess = Objective(pair, shift).at(shift).residual.sum(axis=2, keepdims=True, dtype=float)
    variance = ndimage.gaussian_filter(excess**2 / pair.up.shape[2], 1)  # over that of the noise
    return replace(pair, noise=pair.noise * np.sqrt(np.maximum(variance, 1)))


def _start(pair: ReversedPair) -> np.ndarray:
    return ndimage.gaussian_filter(transport_shift(pair.up, pair.down, pair.rates), 1, mode="nearest")


def _pyramid(pair: ReversedPair) -> list[ReversedPair]:
    """Coarsest first. All keep the finest level's noise, and so approximate one energy."""
    levels, grid = [pair], Grid(pair.up.shape, pair.spacing)
    while (coarse := grid.coarsened(_COARSEST)).shape != grid.shape:
        fine = levels[0]
        up, down = (average_image(image, grid, coarse).copy() for image in (fine.up, fine.down))
        noise = average_image(fine.noise, *(g.resized((*g.shape[:2], 1)) for g in (grid, coarse))).copy()
        levels.insert(0, ReversedPair(up, down, coarse.spacing, noise, pair.rates))
        grid = coarse
    return levels


def _resized(shift: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Linear interpolation to the faces of another grid, in that grid's voxels."""
    shift = shift * shape[2] / (shift.shape[2] - 1)
    for axis, n in enumerate(shape):
        m = shift.shape[axis]
        x = np.linspace(0, m - 1, n + 1) if axis == 2 else ((np.arange(n) + 0.5) * m / n - 0.5).clip(0, m - 1)
        lower, share = x.astype(int), (x % 1).reshape(-1, *[1] * (2 - axis))
        shift = (1 - share) * shift.take(lower, axis) + share * shift.take(lower + 1, axis, mode="clip")
    return shift


def _minimise(
    pair: ReversedPair, shift: np.ndarray, report: Callable[[], object]
) -> tuple[Linearisation, bool]:
    """The minimum near ``shift``, whose smoothed self is the trend, and whether it was reached."""
    widths = _TREND_WIDTH * math.prod(pair.spacing) ** (1 / 3) / np.array(pair.spacing)
    trend = ndimage.gaussian_filter(shift, widths, mode="nearest", truncate=3)
    objective = Objective(pair, trend)
    point = objective.at(without_folds(shift))
    signal = np.square(point.density, dtype=float)
    if not signal.any():
        return point, False
    signal /= signal.sum()
    for _ in range(_MOST_ITERATIONS):
        report()
        step = LineMultigrid(point.matrix).solve(-point.gradient, _FORCING)[0]
        size = math.sqrt((signal * step**2).sum())
        for length in _STEP_LENGTHS:
            trial = objective.at(without_folds(point.shift + length * step))
            if trial.energy <= point.energy:
                break
        else:
            return point, size < _STALLED_NEARBY
        point = trial
        if length * size < _TOLERANCE and size < _STALLED_NEARBY:
            return point, True
    return point, False
