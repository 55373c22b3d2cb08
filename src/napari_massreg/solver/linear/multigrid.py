"""A multigrid V-cycle for H = W + BᵀE⁻¹B, the elastic operator with the constraint as a mild penalty.

The penalty is what the images' texture does to smooth displacements. With it on every grid, the Krylov
iteration count does not grow with the image.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...model.boundary import Boundary
from ...model.grid import Grid
from ...model.material import Material, StiffnessMatrix
from ...support.compiled import parallel_for, vector_kernel
from ..settings import DEFAULTS, SolverSettings
from ..transfer import TensorProduct, prolongation_factors
from .aggregation import Aggregation, GramOperator

Operator = Callable[[np.ndarray, np.ndarray], None]


class _MultigridLevel:
    def __init__(self, grid: Grid, material: Material) -> None:
        self.grid = grid
        self.elasticity = StiffnessMatrix(grid, material, np.float32)
        self.rhs, self.solution, self.product, self.step_size = grid.zeros(4, grid.ndim, dtype=np.float32)
        self.apply: Operator = self.elasticity.apply

    def bound(self, row_sums: np.ndarray) -> None:
        np.divide(self.grid.is_unknown, row_sums + self.elasticity.row_sum_bound(), out=self.step_size)

    def use_gram(self, gram: np.ndarray) -> None:
        penalty, elasticity = GramOperator(self.grid, gram), self.elasticity

        def apply(u: np.ndarray, out: np.ndarray) -> None:
            elasticity.apply(u, out)
            penalty.add_product(u, out)

        row_sums = np.zeros_like(self.step_size)
        penalty.add_row_sum_bound(row_sums)
        self.apply = apply
        self.bound(row_sums)


@lru_cache(maxsize=32)
def _transfers(
    coarse_shape: tuple[int, ...], fine_shape: tuple[int, ...], boundary: Boundary, order: int
) -> tuple[list[TensorProduct], list[TensorProduct]]:
    """Each component's prolongation and restriction, which the pyramid's levels share."""
    coarse, fine = (Grid(shape, (1.0,) * len(shape), boundary) for shape in (coarse_shape, fine_shape))
    factors = [prolongation_factors(coarse, fine, k, order) for k in range(fine.ndim)]
    mean = coarse.cell_count / fine.cell_count
    restrict = [TensorProduct([mean * each[0].T, *(factor.T for factor in each[1:])]) for each in factors]
    return [TensorProduct(each) for each in factors], restrict


class MultigridPreconditioner:
    """Holds the grids and work arrays; `update` gives it an iteration's operator."""

    def __init__(self, grid: Grid, material: Material, settings: SolverSettings = DEFAULTS) -> None:
        self.stiffness, self.settings = material.stiffness(grid), settings
        self._levels = [_MultigridLevel(grid, material)]
        self.aggregations: list[Aggregation] = []
        self._prolong: list[list[TensorProduct]] = []
        self._restrict: list[list[TensorProduct]] = []
        while not self.aggregations or grid.is_unknown.sum() > settings.coarsest_unknowns:
            fine, grid = grid, grid.coarsened(least=2)
            self._levels.append(_MultigridLevel(grid, material))
            self.aggregations.append(Aggregation(fine, grid))
            prolong, restrict = _transfers(
                grid.shape, fine.shape, grid.boundary, material.interpolation_order
            )
            self._prolong.append(prolong)
            self._restrict.append(restrict)
        sweeps = (
            settings.sweeps_with_curvature if material.curvature else settings.sweeps,
            settings.coarse_sweeps,
        )
        self._weights, self._coarse_weights = (_chebyshev_weights(n, settings.smoothed_from) for n in sweeps)
        self._inverse = np.empty((0, 0))

    @property
    def elasticity(self) -> StiffnessMatrix:
        return self._levels[0].elasticity

    def update(self, row_sums: np.ndarray, gram: np.ndarray) -> None:
        """Take H − A, as a bound of its row sums and its Gram field on the first coarse grid."""
        self._levels[0].bound(row_sums)
        for depth, level in enumerate(self._levels[1:]):
            if depth:
                gram = self.aggregations[depth].coarsened(gram)
            gram *= level.grid.cell_count / self._levels[depth].grid.cell_count
            level.use_gram(gram)
        self._invert_coarsest()

    def _invert_coarsest(self) -> None:
        level = self._levels[-1]
        unknowns = np.flatnonzero(level.grid.is_unknown)
        matrix = np.empty((len(unknowns), len(unknowns)))
        for column, unknown in enumerate(unknowns):
            level.solution.fill(0)
            level.solution.flat[unknown] = 1
            level.apply(level.solution, level.product)
            matrix[column] = level.product.flat[unknowns]
        matrix += np.diag(1e-5 * matrix.diagonal())  # covers the rounding of single precision
        self._inverse = np.zeros((level.rhs.size, level.rhs.size), np.float32)
        self._inverse[np.ix_(unknowns, unknowns)] = np.linalg.inv((matrix + matrix.T) / 2)

    def __call__(self, apply: Operator, rhs: np.ndarray, out: np.ndarray, depth: int = 0) -> None:
        if depth + 1 == len(self._levels):
            np.dot(self._inverse, rhs.ravel(), out=out.ravel())
            return
        level, coarse = self._levels[depth : depth + 2]
        weights = self._coarse_weights if depth >= self.settings.costly_levels else self._weights
        flat = level.step_size.ravel(), rhs.ravel(), level.product.ravel(), out.ravel()
        for sweep, weight in enumerate(weights):
            parallel_for(_relax, 0, out.size, 0.4, *flat, weight, sweep == 0)
            apply(out, level.product)
        np.subtract(rhs, level.product, out=level.product)
        coarse.rhs.fill(0)
        for k, restriction in enumerate(self._restrict[depth]):
            restriction.add(level.product[k], coarse.rhs[k])
        self(coarse.apply, coarse.rhs, coarse.solution, depth + 1)
        for k, prolongation in enumerate(self._prolong[depth]):
            prolongation.add(coarse.solution[k], out[k])
        for weight in weights:
            apply(out, level.product)
            parallel_for(_relax, 0, out.size, 0.4, *flat, weight, False)


def _chebyshev_weights(degree: int, smoothed_from: float) -> np.ndarray:
    lowest = smoothed_from / degree
    roots = (1 + lowest + (1 - lowest) * np.cos(np.pi * (np.arange(degree) + 0.5) / degree)) / 2
    return (1 / roots).astype(np.float32)


@vector_kernel
def _relax(
    start: int,
    stop: int,
    step_size: np.ndarray,
    rhs: np.ndarray,
    product: np.ndarray,
    solution: np.ndarray,
    weight: float,
    from_zero: bool,
) -> None:
    for index in range(start, stop):
        i = np.uint64(index)
        if from_zero:
            solution[i] = weight * step_size[i] * rhs[i]
        else:
            solution[i] += weight * step_size[i] * (rhs[i] - product[i])
