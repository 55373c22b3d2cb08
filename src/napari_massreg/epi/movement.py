"""What else changed between the two scans: the head's position, and the brightness.

A translation along the lines is left out. It moves the images exactly as a constant shift does, so no pair
can tell the two apart.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..core.correlation import MaskedCorrelation
from .lines import integrate
from .multigrid import LineMultigrid
from .objective import Linearisation, ReversedPair

_GAIN, _TRANSLATION, _ROTATION = 0, slice(1, 4), slice(4, 7)
_FEWEST_SLICES = 8  # a thinner slab cannot be interpolated across its slices
_MOST_GAIN_STEP = 0.2
_COUPLING_TOLERANCE = 0.02
_RESTRAINT = 1e-4  # of a translation's stiffness
_LEAST_OVERLAP = 0.5  # of each image's squared totals; a small part fits anywhere
_CLEARLY_BETTER = 0.5  # of the misfit without a translation


@dataclass(frozen=True, eq=False)
class Movement:
    """From ``up`` to ``down``: the gain's logarithm, a translation, and a rotation about the centre."""

    parameters: np.ndarray = field(default_factory=lambda: np.zeros(7))

    @property
    def gain(self) -> float:
        return math.exp(self.parameters[_GAIN])

    @property
    def distance(self) -> float:
        return math.hypot(*self.parameters[_TRANSLATION])

    @property
    def degrees(self) -> float:
        return math.degrees(math.hypot(*self.parameters[_ROTATION]))

    @classmethod
    def of_gain(cls, gain: float) -> "Movement":
        return cls(np.array([math.log(gain), 0, 0, 0, 0, 0, 0]))

    def reach(self, pair: ReversedPair) -> float:
        """About the farthest that it moves a voxel, in voxels along the lines."""
        radius = max(np.multiply(pair.up.shape, pair.spacing)) / 2
        return (self.distance + radius * math.radians(self.degrees)) / pair.spacing[2]

    def undone(self, pair: ReversedPair) -> ReversedPair:
        """The pair with the head where it is in ``up``, and with one brightness, halfway between the two."""
        down, spacing = pair.down, np.array(pair.spacing)
        if self.distance or self.degrees:
            matrix = Rotation.from_rotvec(self.parameters[_ROTATION]).as_matrix() * spacing / spacing[:, None]
            centre = (np.array(down.shape) - 1) / 2
            offset = centre - matrix @ centre + self.parameters[_TRANSLATION] / spacing
            thick = np.flatnonzero(np.array(down.shape) > 1)
            moved = ndimage.affine_transform(
                down.squeeze(), matrix[np.ix_(thick, thick)], offset[thick], mode="nearest"
            )
            down = moved.reshape(down.shape).clip(down.min())
        return replace(pair, up=pair.up * math.sqrt(self.gain), down=down / math.sqrt(self.gain))


def first_guess(pair: ReversedPair) -> Movement:
    """The gain, and a translation by whole voxels if the lines' totals clearly show one.

    No shift changes those totals. Without this start, the shift would mimic a movement of over a few voxels.
    """
    up, down = pair.up.sum(axis=2), pair.down.sum(axis=2)
    seen, translation = np.ones_like(up), np.zeros(3)
    correlation = MaskedCorrelation(down, seen, [2 * n for n in up.shape])
    product, in_down, in_up = correlation.sums(up, seen)  # the entry [0, 0] is that of no translation
    allowed = (in_up > _LEAST_OVERLAP * in_up[0, 0]) & (in_down > _LEAST_OVERLAP * in_down[0, 0])
    allowed[1:] &= up.shape[0] >= _FEWEST_SLICES
    allowed[:, 1:] &= up.shape[1] >= _FEWEST_SLICES
    # The share of the totals that no gain explains.
    misfit = 1 - np.divide(product**2, in_up * in_down, out=np.zeros_like(product), where=allowed)
    noise = 2 * pair.up.shape[2] * np.square(pair.noise).sum() / math.sqrt(in_up[0, 0] * in_down[0, 0])
    if misfit.min() + noise < _CLEARLY_BETTER * misfit[0, 0]:
        translation[:2] = np.multiply(correlation.best_shift(-misfit), pair.spacing[:2])
    return Movement(np.array([math.log(pair.down.sum() / pair.up.sum()), *translation, 0, 0, 0]))


def improved(movement: Movement, pair: ReversedPair, point: Linearisation) -> tuple[Movement, np.ndarray]:
    """A Gauss-Newton step for the movement, and the shift that goes with it. ``pair`` has it undone.

    The shift can mimic much of a movement, so alternating between the two would crawl. It is eliminated
    instead, by a Schur complement.
    """
    free, jacobian = _jacobian(pair, point.shift)
    weighted = jacobian * point.weights
    coupling = np.stack([point.transposed(column) for column in weighted])
    multigrid = LineMultigrid(point.matrix)
    response = np.stack([multigrid.solve(column, _COUPLING_TOLERANCE)[0] for column in coupling])
    normal = np.tensordot(weighted, jacobian, ((1, 2, 3),) * 2)
    schur = normal - np.tensordot(coupling, response, ((1, 2, 3),) * 2)
    gradient = np.tensordot(weighted, point.residual, 3) - np.tensordot(response, point.gradient, 3)
    # What the images leave open, such as a turn of a round phantom, is held at zero.
    radius = max(np.multiply(pair.up.shape, pair.spacing)) / 2
    lengths = np.array([0, 1, 1, 1, radius, radius, radius])[free]
    restraint = _RESTRAINT * lengths**2 * np.diag(normal)[(free > 0) & (free < 3)].sum()
    step = -np.linalg.lstsq(schur + np.diag(restraint), gradient + restraint * movement.parameters[free])[0]
    change = np.zeros(len(movement.parameters))
    change[free] = step
    # The linearisation holds for about a voxel, and for a modest change of brightness.
    length = 1 / max(1, Movement(change).reach(pair), abs(change[_GAIN]) / _MOST_GAIN_STEP)
    return Movement(movement.parameters + length * change), point.shift - np.tensordot(
        length * step, response, 1
    )


def _jacobian(pair: ReversedPair, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters that this grid can show, and the derivative of r / σ by each."""
    shape, faces = pair.up.shape, np.arange(shift.shape[2])
    up_walls, down_walls = faces + pair.rates[0] * shift, faces - pair.rates[1] * shift
    columns = {_GAIN: (integrate(pair.up, up_walls) + integrate(pair.down, down_walls)) / 2}
    axes = [axis for axis in range(3) if shape[axis] >= _FEWEST_SLICES or axis == 2]
    slopes = {axis: _spline_slope(pair.down, axis) / pair.spacing[axis] for axis in axes}
    x = np.ix_(*((np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, pair.spacing, strict=True)))
    for axis in axes[:-1]:
        columns[_TRANSLATION.start + axis] = -integrate(slopes[axis], down_walls)
    for axis in range(3):
        p, q = (axis + 1) % 3, (axis + 2) % 3
        if p in axes and q in axes:
            columns[_ROTATION.start + axis] = -integrate(x[p] * slopes[q] - x[q] * slopes[p], down_walls)
    return np.array(list(columns)), pair.scale * np.stack(list(columns.values()))


def _spline_slope(image: np.ndarray, axis: int) -> np.ndarray:
    return np.gradient(ndimage.spline_filter1d(image, axis=axis, mode="nearest"), axis=axis)
