"""What the shift b minimises on one grid, with its gradient and its Gauss-Newton matrix.

    E(b) = Σ ψ(r / σ) + Σ ψ(∇(b − trend) / s) + a penalty near folds,    r = V₊·up(x + b) − V₋·down(x − b)

The residual r is the paper's mass balance with both images moving: V± = 1 ± ∂b/∂x are the two maps' volumes,
and each term is an exact integral along the line. ψ is a square that turns into a straight line, so that
neither lost signal nor the steep field beside an air pocket pulls on what is around it. The gradient is the
right measure of roughness: its minimisers are harmonic, as a magnetic field is within uniform tissue. On its
own it would flatten the field towards the head's surface, so it is measured from a trend: the last estimate,
smoothed.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core.compiled import parallel_for, vector_kernel
from .lines import cumulative, in_view, mass_below
from .multigrid import LineMatrix

_MISFIT_KNEE = 5.0  # in standard deviations
_SLOPE = 0.18  # s, in mm per mm; with the knee, it gave the least error on simulated pairs
_SLOPE_KNEE = 0.02 / _SLOPE
_PENALISED_FROM = 0.8  # the slope along a line at which one image is squeezed to a fifth
_PENALTY = 1e4  # outweighs a voxel's misfit before the slope is `STEEPEST`


@dataclass(frozen=True)
class Linearisation:
    shift: np.ndarray
    energy: float
    gradient: np.ndarray
    matrix: LineMatrix
    residual: np.ndarray  # r / σ, in the voxels
    weights: np.ndarray  # ψ′(r / σ) over r / σ
    density: np.ndarray  # on the faces: r / σ changes by the difference of density·δb along the line

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of the residual's Jacobian, times ``values``."""
        return -self.density * np.diff(values, prepend=0, append=0)


@dataclass(frozen=True, eq=False)
class ReversedPair:
    """Both images on one grid of three axes, with the lines last."""

    up: np.ndarray
    down: np.ndarray
    spacing: tuple[float, ...]
    noise: np.ndarray  # the standard deviation in each image, line by line: of shape (rows, columns, 1)
    rates: tuple[float, float] = (1.0, 1.0)  # the factors by which b moves each; the larger is 1

    @property
    def scale(self) -> np.ndarray:
        """1/σ of the residual, to which each image brings its noise."""
        return 1 / (math.sqrt(2) * self.noise)

    def seen(self, shift: np.ndarray) -> np.ndarray:
        return in_view(self.rates[0] * shift) & in_view(-self.rates[1] * shift)


class Objective:
    """Only voxels that both images see under the ``trend`` count, so that none gains by leaving the view."""

    def __init__(self, pair: ReversedPair, trend: np.ndarray) -> None:
        self._pair, self._tables = pair, (cumulative(pair.up), cumulative(pair.down))
        self._trend, self._seen = trend, pair.seen(trend)

    def at(self, shift: np.ndarray) -> Linearisation:
        pair = self._pair
        residual, weights = np.empty((2, *pair.up.shape), np.float32)
        gradient, density = np.empty((2, *shift.shape), np.float32)
        entries = np.zeros((4, *shift.shape), np.float32)
        rows, cost = len(shift), 10.0 * shift[0].size
        aspects = tuple(pair.spacing[2] / h for h in pair.spacing)
        images = (*self._tables, *pair.rates, pair.scale, self._seen)
        misfit = parallel_for(_misfit, 0, rows, cost, *images, shift, residual, weights, density)
        pulls = np.zeros((3, *shift.shape), np.float32)
        roughness = parallel_for(
            _roughness, 0, rows, cost, shift, shift - self._trend, aspects, pulls, entries
        )
        parallel_for(_assemble, 0, rows, cost, residual, weights, density, pulls, gradient, entries)
        matrix = LineMatrix(entries, pair.spacing[:2])
        return Linearisation(shift, sum(misfit + roughness), gradient, matrix, residual, weights, density)


@vector_kernel
def _pseudo_huber(value: float, knee: float) -> tuple[float, float]:
    """ψ, which is value²/2 well below the ``knee``, and the weight ψ′/value of a square that touches it."""
    root = math.sqrt(1 + (value / knee) ** 2)
    return knee * knee * (root - 1), 1 / root


@vector_kernel
def _misfit(
    first: int,
    last: int,
    up: np.ndarray,
    down: np.ndarray,
    up_rate: float,
    down_rate: float,
    scales: np.ndarray,
    seen: np.ndarray,
    shift: np.ndarray,
    residual: np.ndarray,
    weights: np.ndarray,
    density: np.ndarray,
) -> float:
    energy, excess = 0.0, np.empty(shift.shape[2])
    for i in range(first, last):
        for j in range(shift.shape[1]):
            line, scale = i * shift.shape[1] + j, scales[i, j, 0]
            for k in range(len(excess)):
                in_up, up_density = mass_below(up, line, k + up_rate * shift[i, j, k])
                in_down, down_density = mass_below(down, line, k - down_rate * shift[i, j, k])
                excess[k] = scale * (in_up - in_down)
                density[i, j, k] = scale * (up_rate * up_density + down_rate * down_density)
            for k in range(len(excess) - 1):
                residual[i, j, k] = r = seen[i, j, k] * (excess[k + 1] - excess[k])
                value, weight = _pseudo_huber(r, _MISFIT_KNEE)
                weights[i, j, k] = seen[i, j, k] * weight
                energy += value
    return energy


@vector_kernel
def _roughness(
    first: int,
    last: int,
    shift: np.ndarray,
    detail: np.ndarray,
    aspects: tuple[float, ...],
    pulls: np.ndarray,
    entries: np.ndarray,
) -> float:
    """Set the slope and the curvature of the energy of each difference between neighbours."""
    rows, columns, n = shift.shape
    energy = 0.0
    for i in range(first, last):
        for j in range(columns):
            own = detail[i, j]
            for axis in range(3):
                if (axis == 0 and i == rows - 1) or (axis == 1 and j == columns - 1):
                    continue
                other = detail[i + 1, j] if axis == 0 else detail[i, j + 1] if axis == 1 else own[1:]
                pull, tie = pulls[axis, i, j], entries[(2, 3, 1)[axis], i, j]
                scale = aspects[axis] / _SLOPE
                for k in range(len(other)):
                    difference = other[k] - own[k]
                    value, weight = _pseudo_huber(scale * difference, _SLOPE_KNEE)
                    energy += value
                    tie[k], pull[k] = weight * scale**2, weight * scale**2 * difference
            for k in range(n - 1):
                difference = shift[i, j, k + 1] - shift[i, j, k]
                beyond = abs(difference) - _PENALISED_FROM
                if beyond > 0:
                    energy += _PENALTY * beyond**3 / 3
                    pulls[2, i, j, k] += math.copysign(_PENALTY * beyond**2, difference)
                    entries[1, i, j, k] += 2 * _PENALTY * beyond
    return energy


@vector_kernel
def _assemble(
    first: int,
    last: int,
    residual: np.ndarray,
    weights: np.ndarray,
    density: np.ndarray,
    pulls: np.ndarray,
    gradient: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Add the misfit's part to the matrix, and sum the gradient."""
    for i in range(first, last):
        for j in range(gradient.shape[1]):
            out, m, diagonal, along = gradient[i, j], density[i, j], entries[0, i, j], entries[1, i, j]
            for k in range(len(out)):  # index −1 finds the zeros that point beyond the grid
                out[k] = pulls[0, i - 1, j, k] - pulls[0, i, j, k] + pulls[1, i, j - 1, k] - pulls[1, i, j, k]
            for k in range(len(out) - 1):
                weight, pull = weights[i, j, k], pulls[2, i, j, k]
                out[k] -= pull + weight * residual[i, j, k] * m[k]
                out[k + 1] += pull + weight * residual[i, j, k] * m[k + 1]
                diagonal[k] += along[k] + weight * m[k] * m[k]
                diagonal[k + 1] += along[k] + weight * m[k + 1] * m[k + 1]
                along[k] += weight * m[k] * m[k + 1]
