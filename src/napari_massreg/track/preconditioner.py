"""An approximate inverse of the Gauss-Newton matrix, with the images' part lumped at the knots."""

import math
from collections import defaultdict
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..core.lattice import prolongation
from .border import Border
from .regulariser import Prior, Regulariser, inner

_SWEEPS, _SMOOTHED_FROM = 3, 0.05  # Chebyshev smoothing damps the eigenvalues from this share of the largest
_ROOTS = (
    1 + _SMOOTHED_FROM + (1 - _SMOOTHED_FROM) * np.cos(np.pi * (np.arange(_SWEEPS) + 0.5) / _SWEEPS)
) / 2
_DIRECT_FLOPS = 3e8  # up to which a factorisation is cheaper than a cycle
_PINNED = 1e8  # how much stiffer than its neighbours a coefficient is that the border holds


class InverseHessian:
    """A banded factorisation where that is cheap, and otherwise a multigrid cycle down to one.

    ``blocks`` holds each knot's matrix for (u, div u), of shape (d + 1, d + 1, *knots).
    """

    def __init__(
        self,
        regulariser: Regulariser,
        prior: Prior,
        blocks: np.ndarray,
        border: Border,
        direct_flops: float = _DIRECT_FLOPS,
    ) -> None:
        lattice = self._lattice = regulariser.lattice
        ndim, coarse = lattice.ndim, lattice.coarsened()
        self._free = border.unknowns(lattice.shape)
        # The band is narrowest when the longest axis varies slowest and the components fastest.
        self._axes = (*(1 + np.argsort(lattice.shape)[::-1]).tolist(), 0)
        self._flat_shape = tuple(self._free.shape[axis] for axis in self._axes)
        lower = self._lower_diagonals(regulariser, prior, blocks)
        # Rounding must not make the matrix indefinite.
        lower[0] *= np.where(self._flat(self._free), 1 + 1e-11, _PINNED)
        size = ndim * lattice.size
        self._coarse: InverseHessian | None = None
        if size * max(lower) ** 2 <= direct_flops or coarse == lattice:
            band = np.zeros((max(lower) + 1, size), order="F")
            for depth, diagonal in lower.items():
                band[depth] = diagonal
            self._factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
            return
        diagonals = [*lower.values(), *(np.roll(lower[depth], depth) for depth in lower if depth)]
        offsets = [*(-depth for depth in lower), *(depth for depth in lower if depth)]
        self._matrix = sparse.dia_array((np.array(diagonals), offsets), shape=(size, size))
        self._step = 1 / abs(self._matrix.data).sum(axis=0)
        self._prolong, sizes = prolongation(coarse, lattice)
        gather = sizes.adjoint
        weights = gather(regulariser.weights) / gather(np.ones(lattice.shape))
        coarser = Regulariser(coarse, regulariser.is_open, weights)
        gathered = np.array([[gather(entry) for entry in row] for row in blocks])
        self._coarse = InverseHessian(coarser, prior, gathered, border, direct_flops)

    def _flat(self, fields: np.ndarray) -> np.ndarray:
        return fields.transpose(self._axes).ravel()

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self._flat_shape).transpose(np.argsort(self._axes))

    def _lower_diagonals(
        self, regulariser: Regulariser, prior: Prior, blocks: np.ndarray
    ) -> dict[int, np.ndarray]:
        """The diagonals, by their offsets. Entry i of diagonal k couples the unknowns i and i + k."""
        lattice, ndim = self._lattice, self._lattice.ndim
        strides = [math.prod(self._flat_shape[self._axes.index(1 + axis) + 1 :]) for axis in range(ndim)]
        shared: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(lattice.shape))  # by all components
        for difference, weights in regulariser.terms:
            weights = prior.beta[difference.order - 1] * weights
            taps = list(
                zip(
                    np.dot(difference.steps, strides).tolist(),
                    difference.factors,
                    difference.regions,
                    strict=True,
                )
            )
            for (place, factor, region), (other, its_factor, _) in product(taps, taps):
                if other >= place:
                    shared[other - place][region] += factor * its_factor * weights
        found: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((ndim, *lattice.shape)))
        found.update({depth: np.array([each] * ndim) for depth, each in shared.items()})
        for k, other in combinations_with_replacement(range(ndim), 2):
            found[other - k][k] += blocks[k, other]
        box = inner(ndim)
        bulk = blocks[ndim, ndim][box] + lattice.cell_volume * (
            prior.beta[0] * regulariser.weights[box] + prior.bulk
        )
        div: list[tuple[int, float, Any]] = [
            (k + step * strides[k], step / (2 * lattice.spacing[k]), (k, *inner(ndim, k, step)))
            for k, step in product(range(ndim), (-1, 1))
        ]
        for (place, factor, region), (other, its_factor, _) in product(div, div):
            if other >= place:
                found[other - place][region] += factor * its_factor * bulk
        for k in range(ndim) if blocks[:ndim, ndim].any() else ():
            for place, factor, region in div:
                lower: Any = region if place < k else (k, *box)
                found[abs(place - k)][lower] += factor * blocks[k, ndim][box]
        return {depth: self._flat(diagonal) for depth, diagonal in found.items()}

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        rhs = self._flat(gradient * self._free)
        if self._coarse is None:
            return (
                self._shaped(linalg.cho_solve_banded((self._factor, True), rhs, check_finite=False))
                * self._free
            )
        solution, residual = np.zeros_like(rhs), rhs
        for root in _ROOTS:
            solution += self._step * residual / root
            residual = rhs - self._matrix @ solution
        correction = self._coarse(
            np.array([self._prolong.adjoint(each) for each in self._shaped(residual) * self._free])
        )
        solution += self._flat(self._free * [self._prolong(each) for each in correction])
        for root in _ROOTS:
            solution += self._step * (rhs - self._matrix @ solution) / root
        return self._shaped(solution) * self._free
