"""The objective on one level: a sum of data terms, a regulariser and a penalty on folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .data_terms.image import ImageTerm, Information
from .data_terms.term import DataTerm, Evaluation, first_pass, total
from .estimate import Estimate
from .evidence import Spectrum
from .preconditioner import InverseHessian
from .problem import Problem
from .regulariser_weights import RegulariserWeights
from .warp import SplineMap, Warper

_FOLD_GROWTH = 4  # of the penalty, in each round that starts with a fold or close to one


@dataclass(frozen=True)
class Iterate:
    spline: SplineMap
    value: float
    gradient: np.ndarray  # by the coefficients that the border leaves free


class Objective:
    """J(u) = Σ weight·term(u) + regulariser(u) + ½·k·Σ max(least − V, 0)².

    J is in the units of the ``leader``, the channel that tells most, so J over its ``noise`` is the negative
    log posterior. `refit` must be called first. It sets all weights, which hold for one round of descent.
    """

    def __init__(
        self,
        warper: Warper,
        images: Sequence[ImageTerm],
        landmarks: DataTerm | None,
        problem: Problem,
        is_finest: bool,
    ) -> None:
        self.warper, self.images, self.problem, self.is_finest = warper, images, problem, is_finest
        self.regularisation = RegulariserWeights(warper.estimate, problem, is_finest)
        self.terms: list[tuple[DataTerm, float]] = []
        self._landmarks, self._fold_factor = landmarks, float(problem.prevent_folds)

    def __call__(self, spline: SplineMap) -> Iterate:
        found = self._fold_penalty(spline).plus(Evaluation(*self.regularisation(spline.coefficients)))
        for term, weight in self.terms:
            statistics = first_pass(term, spline.warps)
            for warp in spline.warps:
                found = found.plus(term.evaluate(warp, statistics), weight)
        gradient = np.asarray(found.by_coefficients)
        if np.any(found.by_jacobian):
            gradient += self.warper.jacobian.gradient(np.asarray(found.by_jacobian), spline.cofactors)
        return Iterate(spline, found.value, self.problem.border.reduced(gradient))

    def _fold_penalty(self, spline: SplineMap) -> Evaluation:
        lack = np.maximum(self.problem.settings.least_jacobian - spline.jacobian, 0)
        force = self._fold_stiffness * lack
        return Evaluation(0.5 * float(np.vdot(force, lack)), by_jacobian=-force)

    def estimate(self, coefficients: np.ndarray) -> Estimate:
        precision = self.regularisation.prior.beta / self.noise
        fitted = replace(self.warper.estimate, coefficients=coefficients, precision=precision)
        return replace(fitted, is_supple=False, is_rematched=False)

    def refit(self, spline: SplineMap, folded: bool = False) -> None:
        """Fit the weights, the noise and the preconditioner to a map. ``folded`` stiffens the penalty."""
        blocks = self._refit_images(spline)
        spectrum = Spectrum(self.warper.estimate.lattice, blocks)
        self.regularisation.refit(spectrum, spline.coefficients, self.noise, self._unmatched)
        blocks[-1, -1] += self._refit_fold_penalty(spline, folded)
        if self._landmarks:
            self.terms.append((self._landmarks, weight := self._landmark_weight(blocks)))
            statistics = first_pass(self._landmarks, spline.warps)
            blocks += weight * total(self._landmarks.gauss_newton(warp, statistics) for warp in spline.warps)
        self.blocks = blocks  # the posterior is drawn from them
        self.inverse_hessian = self._inverse_hessian()

    def _inverse_hessian(self) -> Callable[[np.ndarray], np.ndarray]:
        regulariser, prior = self.regularisation.regulariser, self.regularisation.prior
        return InverseHessian(regulariser, prior, self.blocks, self.problem.border)

    def _refit_images(self, spline: SplineMap) -> np.ndarray:
        """Weigh each channel by its reliability over its noise, and return the sum of their blocks."""
        found: list[Information] = []
        for term in self.images:
            term.reweigh(spline.warps)
            found.append(term.information(spline.warps, self.is_finest and bool(self.terms)))
        reliable = _reliabilities(self.images[: len(self.warper.level.reference)], spline)
        weights = np.array(
            [
                reliable[term.channel] * term.trust / each.noise
                for term, each in zip(self.images, found, strict=True)
            ]
        )
        told = weights * [np.trace(each.blocks[:-1, :-1]).sum() + 1e-100 for each in found]
        if not self.terms:
            self.leader = self.images[int(np.argmax(told))]
        leading = found[self.images.index(self.leader)]
        self.shares = np.bincount([term.channel for term in self.images], told / told.sum())
        self.noise, self._unmatched = leading.noise, leading.unmatched
        self.terms = list(zip(self.images, (self.noise * weights).tolist(), strict=True))
        for each, (_, weight) in zip(found, self.terms, strict=True):
            np.multiply(each.blocks, weight, out=each.blocks)
        return total(each.blocks for each in found)

    def _refit_fold_penalty(self, spline: SplineMap, folded: bool) -> np.ndarray:
        """Set k, and return the penalty's Gauss-Newton entry for div u at each knot."""
        settings, lattice = self.problem.settings, self.warper.estimate.lattice
        if folded or spline.jacobian.min() < settings.least_jacobian / 3:
            self._fold_factor *= _FOLD_GROWTH
        node_volume = lattice.cell_volume / 2**lattice.ndim
        self._fold_stiffness = (
            self._fold_factor * settings.fold_stiffness * self.leader.variance * node_volume
        )
        is_active = 1.0 * (spline.jacobian < settings.least_jacobian)
        return self._fold_stiffness * self.warper.jacobian.from_knots.adjoint(is_active)

    def _landmark_weight(self, blocks: np.ndarray) -> float:
        """On the finest level a pair is good to a pixel. Before, it outweighs the images around it."""
        if self.is_finest:
            return self.noise
        stiffness = float(np.trace(blocks[:-1, :-1]).mean()) / (len(blocks) - 1)
        return max(self.problem.settings.coarse_landmark_weight * stiffness, self.noise)


def _reliabilities(images: Sequence[ImageTerm], spline: SplineMap) -> np.ndarray:
    """How far each channel's edges can be trusted, as a share of the best channel's.

    The gradient of noise looks like information on the motion, and is none. It does not correlate between the
    two images, as that of structure does.
    """
    if len(images) == 1:
        return np.ones(1)
    correlations, chance = np.transpose([term.edge_correlation(spline.warps) for term in images])
    beyond = correlations.clip(1e-3) - (chance if (correlations > chance).any() else 0)
    return (beyond.clip(0) / beyond.max()) ** 2
