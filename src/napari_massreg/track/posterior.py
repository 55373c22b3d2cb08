"""Draw the errors that noise and missing texture leave in a fitted map.

Noise and the prior push the map with a force of the covariance σ²·H, where H is the Gauss-Newton matrix. H is a
sum of squares Σ AᵀA, so f = σ·Σ Aᵀz is such a force if z is white noise. The map gives way by G⁻¹f, where G is H
without the gradient of the noise, which pushes but does not hold. For clear images G = H, and this is a draw
from the Gaussian posterior.

References
----------
Papandreou and Yuille (2010), "Gaussian sampling by local perturbations".
"""

from itertools import combinations_with_replacement, product

import numpy as np
from scipy import ndimage

from .data_terms.image import ImageTerm
from .data_terms.term import first_pass
from .evidence import Spectrum
from .objective import Objective
from .preconditioner import InverseHessian
from .regulariser import Prior, Regulariser, inner
from .warp import SplineMap

_WEIGHT_UPDATES = 5  # of the regulariser, from its first guess to the evidence's choice
_POOLING = 1.0  # knots, over which the share of the noise is measured
_LEAST_SHARED = 0.01  # of the stiffness; with none, an error could be infinite

class Posterior:
    """The Gaussian around the map of an objective's warper. It refits the objective's weights."""

    def __init__(self, objective: Objective) -> None:
        spline, weights = objective.warper(objective.warper.estimate.coefficients), objective.regularisation
        objective.refit(spline)
        self._blocks, shared = objective.blocks, _without_noise(objective, spline)
        spectrum = Spectrum(objective.warper.estimate.lattice, shared)
        for _ in range(_WEIGHT_UPDATES):
            weights.refit(spectrum, spline.coefficients, objective.noise, 0.0)
        self._regulariser, self._prior, self._border = weights.regulariser, weights.prior, objective.problem.border
        self.noise = objective.noise
        self.inverse_hessian = InverseHessian(self._regulariser, self._prior, shared, self._border)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Errors of the coefficients, of shape (count, d, *knots)."""
        forces = _forces(self._blocks, self._regulariser, self._prior, count, rng)
        for force in forces:
            force[:] = np.sqrt(self.noise) * self._border.completed(self.inverse_hessian(force))
        return forces


def _without_noise(objective: Objective, spline: SplineMap) -> np.ndarray:
    """The Gauss-Newton blocks of the edges that both images show.

    The blocks hold Σ w·∇P·∇Pᵀ, for the prediction P. The gradient of its noise counts there as texture, even
    along stripes. It drops out of Σ w·∇R·∇Pᵀ, which differs by the term with the residual r = R − P.
    """
    blocks, ndim = objective.blocks, len(spline.coefficients)
    change = np.zeros_like(blocks[:-1, :-1])
    for term, weight in objective.terms:
        if isinstance(term, ImageTerm):
            change += weight * _residual_products(term, spline)
    whole, change = (
        np.moveaxis(ndimage.gaussian_filter(each, _POOLING, axes=range(2, 2 + ndim)), (0, 1), (-2, -1))
        for each in (blocks[:-1, :-1], change)
    )
    # Along each principal direction of the texture, the share that is no noise.
    stiffness, directions = np.linalg.eigh(whole)
    lost = -(directions * (change @ directions)).sum(axis=-2) / np.maximum(stiffness, 1e-300)
    roots = np.sqrt(np.clip(1 - lost, _LEAST_SHARED, 1))
    scale = np.zeros_like(blocks)
    scale[:-1, :-1] = np.einsum("...ak,...k,...bk->ab...", directions, roots, directions)
    scale[-1, -1] = 1
    return np.einsum("ac...,cb...->ab...", np.einsum("ac...,cb...->ab...", scale, blocks), scale)


def _residual_products(term: ImageTerm, spline: SplineMap) -> np.ndarray:
    """The symmetric part of Σ w·∇r·∇Pᵀ around each knot, of shape (d, d, *knots)."""
    ndim, *knots = spline.coefficients.shape
    sums, statistics = np.zeros((ndim, ndim, *knots)), first_pass(term, spline.warps)
    for warp in spline.warps:
        residual = term.residual(warp, statistics)[1]
        of_residual, of_prediction = (
            [_slope(each, axis) / step for axis, step in enumerate(term.level.grid.spacing)]
            for each in (residual, term.reference(warp.window) - residual)
        )
        for a, b in combinations_with_replacement(range(ndim), 2):
            products = (of_residual[a] * of_prediction[b] + of_residual[b] * of_prediction[a]) / 2
            sums[a, b] += warp.from_knots.adjoint(term.weights[warp.window], products)
            sums[b, a] = sums[a, b]
    return sums


def _slope(image: np.ndarray, axis: int) -> np.ndarray:
    """The derivative of the cubic spline through the pixels. Differences would miss the finest noise."""
    return np.gradient(ndimage.spline_filter1d(image, 3, axis), axis=axis)


def _forces(
    blocks: np.ndarray, regulariser: Regulariser, prior: Prior, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Random fields of shape (count, d, *knots), whose covariance is the Gauss-Newton matrix."""
    lattice, ndim = regulariser.lattice, regulariser.lattice.ndim
    blocks = blocks.copy()
    blocks[-1, -1] += lattice.cell_volume * (prior.beta[0] * regulariser.weights + prior.bulk)
    roots, forces = _cholesky(blocks), np.zeros((count, ndim, *lattice.shape))
    scales = [np.sqrt(prior.beta[each.order - 1] * weights) for each, weights in regulariser.terms]
    for force in forces:
        *by_u, by_divergence = np.einsum("ab...,b...->a...", roots, _white(rng, roots.shape[1:]))
        force += by_u
        for k, step in product(range(ndim), (-1, 1)):
            force[k][inner(ndim, k, step)] += step / (2 * lattice.spacing[k]) * by_divergence[inner(ndim)]
        for (difference, _), scale in zip(regulariser.terms, scales, strict=True):
            difference.add_adjoint(scale * _white(rng, (ndim, *scale.shape)), force)
    return forces


def _white(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Random signs. They are quicker than normal numbers, and their sums are normal all the same."""
    return 2 * rng.integers(0, 2, shape, np.int8) - 1


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """The lower factor of each positive semidefinite matrix in a field of shape (n, n, ...)."""
    rest, lower = matrices.copy(), np.zeros_like(matrices)
    for k in range(len(matrices)):
        pivot = np.maximum(rest[k, k], 1e-9 * abs(matrices[k, k])) + 1e-300
        lower[k:, k] = rest[k:, k] / np.sqrt(pivot)
        rest -= lower[:, None, k] * lower[:, k]
    return lower
