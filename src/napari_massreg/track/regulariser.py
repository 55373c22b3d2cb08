"""The elastic and the curvature energy of a spline, from differences of its coefficients.

References
----------
Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties".
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product

import numpy as np

from ..core.lattice import Lattice

ORDERS = (1, 2, 3)  # of the derivatives: elasticity, curvature, and one more for the smoothest motions


@dataclass(frozen=True)
class Difference:
    """A weighted sum of neighbouring coefficients, wherever the lattice has them all."""

    order: int
    steps: tuple[tuple[int, ...], ...]
    factors: tuple[float, ...]
    regions: tuple[tuple[slice, ...], ...]  # the knots that each step reaches

    @property
    def counts(self) -> tuple[int, ...]:
        """How often it differentiates along each axis."""
        return self.steps[-1]

    @property
    def scale(self) -> float:
        """Its factor over plain differences."""
        return self.factors[-1]

    @cached_property
    def last_step(self) -> tuple[tuple[int, ...], tuple[slice, ...], tuple[slice, ...]]:
        """The `counts` of the next lower difference, and the two parts of it that this one subtracts."""
        axis = max(k for k, count in enumerate(self.counts) if count)
        lower = tuple(count - (k == axis) for k, count in enumerate(self.counts))
        before = (slice(None),) * (1 + axis)
        return lower, (*before, slice(1, None)), (*before, slice(-1))

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        rows = self.factors[0] * fields[:, *self.regions[0]]
        for factor, region in zip(self.factors[1:], self.regions[1:], strict=True):
            rows += factor * fields[:, *region]
        return rows

    def add_adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        for factor, region in zip(self.factors, self.regions, strict=True):
            out[:, *region] += factor * rows

    def averaged(self, field: np.ndarray) -> np.ndarray:
        """For each row, the mean of a field over the knots that it draws on."""
        return reduce(np.add, (field[region] for region in self.regions)) / len(self.regions)

    def add_to_knots(self, rows: np.ndarray, out: np.ndarray) -> None:
        share = rows / len(self.regions)
        for region in self.regions:
            out[region] += share


@lru_cache(maxsize=64)
def derivatives(lattice: Lattice) -> tuple[Difference, ...]:
    """All partial derivatives of the `ORDERS`, scaled so that one order's squares sum to ∫‖∇ᵖu‖²."""
    found = []
    for counts in product(range(4), repeat=lattice.ndim):
        if (order := sum(counts)) in ORDERS:
            repeats = math.factorial(order) / math.prod(map(math.factorial, counts))
            scale = math.sqrt(repeats * lattice.cell_volume) / np.prod(lattice.spacing ** np.array(counts))
            steps = tuple(product(*(range(count + 1) for count in counts)))
            factors = (
                scale * (-1) ** (order - sum(step)) * math.prod(map(math.comb, counts, step))
                for step in steps
            )
            regions = (
                tuple(
                    slice(k, n - count + k) for k, n, count in zip(step, lattice.shape, counts, strict=True)
                )
                for step in steps
            )
            found.append(Difference(order, steps, tuple(factors), tuple(regions)))
    return tuple(found)


def inner(ndim: int, axis: int = 0, step: int = 0) -> tuple[slice, ...]:
    """The knots in the box, or their neighbours along an axis."""
    return tuple(slice(1 + step, step - 1 or None) if k == axis else slice(1, -1) for k in range(ndim))


def divergence(lattice: Lattice, coefficients: np.ndarray) -> np.ndarray:
    """div u at the knots in the box, by central differences."""
    ndim = lattice.ndim
    return np.sum(
        [
            (u[inner(ndim, k, 1)] - u[inner(ndim, k, -1)]) / (2 * lattice.spacing[k])
            for k, u in enumerate(coefficients)
        ],
        axis=0,
    )


@dataclass(frozen=True)
class Prior:
    """The weights of the energy against the data terms. In the options' terms, β = αμ/2·(1, ℓ², 0)."""

    beta: np.ndarray
    bulk: float = 0.0  # αλ/2


class Regulariser:
    """Σₚ βₚ/2·∫w·‖∇ᵖu‖² + ½∫(β₁w + bulk)·(div u)², with a weight w that is lower where the tissue slides.

    With an open border the mean of ∇u is free, except for what λ makes a change of volume cost.
    """

    def __init__(self, lattice: Lattice, is_open: bool, weights: np.ndarray) -> None:
        self.lattice, self.is_open, self.weights = lattice, is_open, weights
        self.terms = [(each, each.averaged(weights)) for each in derivatives(lattice)]
        self._inner = inner(lattice.ndim)

    def _free_of_mean(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not self.is_open:
            return rows
        return rows - (rows * weights).sum(tuple(range(-weights.ndim, 0)), keepdims=True) / weights.sum()

    def _differences(self, coefficients: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
        """The plain differences of all terms, by their counts. Each takes one subtraction."""
        found = {(0,) * self.lattice.ndim: coefficients}
        for difference, weights in self.terms:
            lower, ahead, behind = difference.last_step
            rows = found[lower][ahead] - found[lower][behind]
            found[difference.counts] = self._free_of_mean(rows, weights) if difference.order == 1 else rows
        return found

    def value_and_gradient(self, coefficients: np.ndarray, prior: Prior) -> tuple[float, np.ndarray]:
        lattice, forces = self.lattice, self._differences(coefficients)
        forces[(0,) * lattice.ndim] = gradient = np.zeros_like(coefficients)
        for difference, weights in self.terms:
            forces[difference.counts] *= prior.beta[difference.order - 1] * difference.scale**2 * weights
        for difference, _ in reversed(self.terms):
            (lower, ahead, behind), force = difference.last_step, forces.pop(difference.counts)
            forces[lower][ahead] += force
            forces[lower][behind] -= force
        div, weights = divergence(lattice, coefficients), self.weights[self._inner]
        pressure = lattice.cell_volume * (
            prior.beta[0] * weights * self._free_of_mean(div, weights) + prior.bulk * div
        )
        for k, step in product(range(lattice.ndim), (-1, 1)):
            gradient[k][inner(lattice.ndim, k, step)] += step / (2 * lattice.spacing[k]) * pressure
        return 0.5 * float(np.vdot(gradient, coefficients)), gradient

    def densities(self, coefficients: np.ndarray) -> np.ndarray:
        """Twice each order's energy at each knot, without β, w and λ."""
        found = np.zeros((len(ORDERS), *self.lattice.shape))
        rows = self._differences(coefficients)
        for difference, _ in self.terms:
            squares = difference.scale**2 * np.square(rows[difference.counts]).sum(axis=0)
            difference.add_to_knots(squares, found[difference.order - 1])
        div = self._free_of_mean(divergence(self.lattice, coefficients), self.weights[self._inner])
        found[0][self._inner] += self.lattice.cell_volume * div**2
        return found

    def strain_energy(self, coefficients: np.ndarray, lam: float) -> float:
        """The paper's energy, per unit of μ."""
        shear = sum(np.square(each(coefficients)).sum() for each, _ in self.terms if each.order == 1)
        bulk = self.lattice.cell_volume * np.square(divergence(self.lattice, coefficients)).sum()
        return float(shear + (1 + lam) * bulk) / 2
