"""A multigrid cycle for H = W + BᵀE⁻¹B, the elastic operator with the constraint as a mild penalty.

The penalty is what the images' texture does to smooth displacements. With it on every grid, the Krylov
iteration count does not grow with the image.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from ...core.boundary import Boundary
from ...core.compiled import loop_kernel, parallel_for
from ...core.grid import Grid
from ..model.material import Material, StiffnessMatrix
from ..settings import DEFAULTS, SolverSettings
from ..transfer import TensorProduct, prolongation_factors, solenoidal_prolongation_factors
from .aggregation import Aggregation, GramOperator, feature_weights, without_ghosts
from .banded import band_layout, factorisation_flops
from .distributive import CurlRelaxation

Operator = Callable[[np.ndarray, np.ndarray], None]
RowSums = Callable[[np.ndarray, bool], None]  # adds a bound of those of H − A, in all or without div u


class _Smoother:
    """Chebyshev sweeps on one grid, scaled by a bound of H's absolute row sums."""

    def __init__(self, grid: Grid, material: Material, sweeps: int, settings: SolverSettings) -> None:
        self._grid, self.stiffness = grid, StiffnessMatrix(grid, material, np.float32)
        self.product, self._step_size = grid.zeros(2, grid.ndim, dtype=np.float32)
        self._weights = _chebyshev_weights(sweeps, settings.smoothed_from)
        self._curls = CurlRelaxation(grid) if _is_distributive(material, settings) else None

    def bound(self, add_row_sums: RowSums) -> None:
        def bound(solenoidal: bool) -> np.ndarray:
            row_sums = np.empty_like(self.product)
            row_sums[...] = self.stiffness.row_sum_bound(solenoidal)
            add_row_sums(row_sums, solenoidal)
            return row_sums

        row_sums = bound(False)
        if self._curls:
            solenoidal = bound(True)
            overlap = 1 + np.sqrt(solenoidal / row_sums)  # where λ matters little, both relax the same error
            row_sums *= overlap
            self._curls.bound(solenoidal * overlap)
        np.divide(self._grid.is_unknown, row_sums, out=self._step_size)

    def smooth(self, apply: Operator, rhs: np.ndarray, out: np.ndarray, from_zero: bool) -> None:
        flat = self._step_size.ravel(), rhs.ravel(), self.product.ravel(), out.ravel()
        for weight in self._weights:
            if not from_zero:
                apply(out, self.product)
            parallel_for(_relax, 0, out.size, 0.4, *flat, weight, from_zero)
            if self._curls:
                self._curls.add(
                    rhs if from_zero else np.subtract(rhs, self.product, out=self.product), weight, out
                )
            from_zero = False


def _is_distributive(material: Material, settings: SolverSettings) -> bool:
    # The transfers that keep the divergence are too rough for the curvature term.
    return material.lam >= settings.distributive_from * material.shear and not material.curvature


class _CoarseOperator:
    def __init__(self, grid: Grid, smoother: _Smoother) -> None:
        self._smoother, self._penalty = smoother, GramOperator(grid)

    def update(self, gram: np.ndarray) -> None:
        self._penalty.update(gram)
        self._smoother.bound(self._penalty.add_row_sum_bound)

    def __call__(self, u: np.ndarray, out: np.ndarray) -> None:
        self._smoother.stiffness.apply(u, out)
        self._penalty.add_product(u, out)


class _CoarsestInverse:
    def __init__(self, grid: Grid, material: Material) -> None:
        self._grid, self._layout = grid, band_layout(grid, material)
        one, other = (feature_weights(grid.ndim)[:, each] for each in self._layout.pairs)
        self._to_elements = (one[:, None] * other).reshape(-1, one.shape[1]).T

    def update(self, by_cell: np.ndarray) -> None:
        gram = np.ascontiguousarray(by_cell.transpose(1, 2, 0))
        without_ghosts(self._grid, gram)
        band = self._layout.of_elements(
            self._to_elements @ gram.reshape(-1, self._grid.size)[:, self._grid.is_cell]
        )
        band[0] *= 1 + 1e-5  # covers the rounding of single precision
        self._factor, failed = lapack.dpbtrf(band + self._layout.stiffness, lower=True, overwrite_ab=True)
        if failed:  # the diagonal alone still preconditions
            self._factor = np.sqrt(abs(band[:1]) + self._layout.stiffness[:1])

    def __call__(self, rhs: np.ndarray, out: np.ndarray) -> None:
        unknowns = self._layout.unknowns
        out.ravel()[unknowns] = lapack.dpbtrs(self._factor, rhs.ravel()[unknowns], lower=True)[0]


@lru_cache(maxsize=32)
def _transfers(
    coarse_shape: tuple[int, ...],
    fine_shape: tuple[int, ...],
    boundary: Boundary,
    order: int,
    solenoidal: bool,
) -> tuple[TensorProduct, TensorProduct]:
    """The prolongation and the restriction, which the pyramid's levels share."""
    coarse, fine = (Grid(shape, (1.0,) * len(shape), boundary) for shape in (coarse_shape, fine_shape))
    factors = [
        solenoidal_prolongation_factors(coarse, fine, k)
        if solenoidal
        else prolongation_factors(coarse, fine, k, order)
        for k in range(fine.ndim)
    ]
    mean = coarse.cell_count / fine.cell_count
    transposed = [[mean * each[0].T, *(factor.T for factor in each[1:])] for each in factors]
    return TensorProduct(*factors), TensorProduct(*transposed)


class MultigridPreconditioner:
    """Holds the grids and work arrays; the updates give it an iteration's operator."""

    def __init__(self, grid: Grid, material: Material, settings: SolverSettings = DEFAULTS) -> None:
        grids = [grid, grid.coarsened(least=2)]
        while factorisation_flops(grids[-1]) > settings.coarsest_flops:
            grids.append(grids[-1].coarsened(least=2))
        sweeps = settings.sweeps_with_curvature if material.curvature else (1,)
        self._smoothers = [
            _Smoother(each, material, sweeps[min(depth, len(sweeps) - 1)], settings)
            for depth, each in enumerate(grids[:-1])
        ]
        self._operators = [
            _CoarseOperator(*each) for each in zip(grids[1:-1], self._smoothers[1:], strict=True)
        ]
        self._coarsest = _CoarsestInverse(grids[-1], material)
        self._work = [each.zeros(2, grid.ndim, dtype=np.float32) for each in grids[1:]]
        self.aggregations = [Aggregation(*pair) for pair in pairwise(grids)]
        self._transfers = [
            _transfers(
                coarse.shape,
                fine.shape,
                grid.boundary,
                material.interpolation_order,
                _is_distributive(material, settings),
            )
            for fine, coarse in pairwise(grids)
        ]
        self.stiffness = self._smoothers[0].stiffness

    def update_smoother(self, add_row_sums: RowSums) -> None:
        self._smoothers[0].bound(add_row_sums)

    def update_coarse_grids(self, gram: np.ndarray) -> None:
        """Take the Gram field of H − A on the first coarse grid. An older one leaves the cycle definite."""
        operators: list[_CoarseOperator | _CoarsestInverse] = [*self._operators, self._coarsest]
        for depth, (aggregation, operator) in enumerate(zip(self.aggregations, operators, strict=True)):
            if depth:
                gram = aggregation.coarsened(gram)
            gram *= aggregation.coarse.cell_count / aggregation.fine.cell_count
            operator.update(gram)

    def __call__(
        self, apply: Operator, rhs: np.ndarray, out: np.ndarray, additive_levels: int = 0, depth: int = 0
    ) -> None:
        """On the first ``additive_levels`` grids, the smoother and the coarse grid act side by side."""
        smoother, (prolongation, restriction) = self._smoothers[depth], self._transfers[depth]
        smoother.smooth(apply, rhs, out, from_zero=True)
        additive = depth < additive_levels
        if not additive:
            apply(out, smoother.product)
            np.subtract(rhs, smoother.product, out=smoother.product)
        coarse_rhs, correction = self._work[depth]
        coarse_rhs.fill(0)
        restriction.add(rhs if additive else smoother.product, coarse_rhs)
        if depth < len(self._operators):
            self(self._operators[depth], coarse_rhs, correction, additive_levels, depth + 1)
        else:
            self._coarsest(coarse_rhs, correction)
        prolongation.add(correction, out)
        if not additive:
            smoother.smooth(apply, rhs, out, from_zero=False)


def _chebyshev_weights(degree: int, smoothed_from: float) -> np.ndarray:
    lowest = smoothed_from / degree
    roots = (1 + lowest + (1 - lowest) * np.cos(np.pi * (np.arange(degree) + 0.5) / degree)) / 2
    return (1 / roots).astype(np.float32)


@loop_kernel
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
