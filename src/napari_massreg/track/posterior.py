"""Draw the errors that noise and missing texture leave in a fitted map.

Noise and the prior push the map with a force of the covariance σ²·H, where H is the Gauss-Newton matrix. H
is a sum of squares Σ AᵀA, so f = σ·Σ Aᵀz is such a force if z is white noise. The map gives way by G⁻¹f,
where G is H without the gradient of the noise, which pushes but does not hold. For clear images G = H, and
this is a draw from the Gaussian posterior.

References
----------
Papandreou and Yuille (2010), "Gaussian sampling by local perturbations".
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from .data_terms.image import ImageTerm
from .data_terms.term import first_pass, total
from .evidence import Spectrum
from .objective import Objective
from .preconditioner import InverseHessian
from .regulariser import Prior, Regulariser, inner
from .warp import SplineMap, Warp

_WEIGHT_UPDATES = 5  # of the regulariser, from its first guess to the evidence's choice
_POOLING = 1.0  # knots, over which the share of the texture that is no noise is measured
_CHANCE = 0.1  # the scatter of that share, which would otherwise pass for texture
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
        self._regulariser, self._prior, self._border = (
            weights.regulariser,
            weights.prior,
            objective.problem.border,
        )
        self.noise = objective.noise
        self.inverse_hessian = InverseHessian(self._regulariser, self._prior, shared, self._border)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Errors of the coefficients, of shape (count, d, *knots)."""
        forces = _forces(self._blocks, self._regulariser, self._prior, count, rng)
        for force in forces:
            force[:] = np.sqrt(self.noise) * self._border.completed(self.inverse_hessian(force))
        return forces


def _without_noise(objective: Objective, spline: SplineMap) -> np.ndarray:
    """The Gauss-Newton blocks, with only those edges of the images that both of them show.

    The blocks hold Σ w·∇P·∇Pᵀ, for the prediction P. The gradient of its noise counts there as texture, even
    along stripes. It drops out of Σ w·∇R·∇Pᵀ, so the ratio of the two is the share that is no noise.
    """
    ndim, others, sums = len(spline.coefficients), np.zeros_like(objective.blocks), []
    for term, weight in objective.terms:
        statistics = first_pass(term, spline.warps)
        for warp in spline.warps:
            if isinstance(term, ImageTerm):
                sums.append(weight * _gradient_products(term, warp, statistics))
            else:
                others += weight * term.gauss_newton(warp, statistics)
    pooled = ndimage.gaussian_filter(total(sums), _POOLING, axes=range(3, 3 + ndim))
    whole, shared = np.moveaxis(pooled, (1, 2), (-2, -1))
    stiffness, directions = np.linalg.eigh(whole)
    shares = (directions * (shared @ directions)).sum(axis=-2) / np.maximum(stiffness, 1e-300)
    roots = np.sqrt(np.clip((shares - _CHANCE) / (1 - _CHANCE), _LEAST_SHARED, 1))
    scale = np.zeros_like(others)
    scale[:-1, :-1] = np.einsum("...ak,...k,...bk->ab...", directions, roots, directions)
    scale[-1, -1] = 1
    half = np.einsum("ac...,cb...->ab...", scale, objective.blocks - others)
    return np.einsum("ac...,cb...->ab...", half, scale) + others


def _gradient_products(term: ImageTerm, warp: Warp, statistics: Any) -> np.ndarray:
    """Σ w·∇P·∇Pᵀ and Σ w·∇R·∇Pᵀ around each knot, of shape (2, d, d, *knots)."""
    (ndim, *knots), spacing = warp.coefficients.shape, term.level.grid.spacing
    reference, sums = term.reference(warp.window), np.zeros((2, ndim, ndim, *knots))
    predicted = np.gradient(reference - term.residual(warp, statistics)[1], *spacing)
    seen = np.gradient(reference, *spacing)
    for b in range(ndim):
        weighted = term.weights[warp.window] * predicted[b]
        for a in range(ndim):
            sums[:, a, b] = [warp.from_knots.adjoint(weighted, each[a]) for each in (predicted, seen)]
    return sums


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
