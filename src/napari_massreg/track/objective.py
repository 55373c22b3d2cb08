"""The objective on one level: the images' misfit, the smoothness, the landmarks and a penalty on folds."""

from dataclasses import dataclass, replace

import numpy as np

from .border import Border
from .data_terms.image import Misfit, information, reweighed
from .data_terms.landmarks import LandmarkTerm
from .estimate import Guess
from .evidence import Spectrum
from .level import Level
from .preconditioner import InverseHessian
from .regulariser import Prior, Smoothness
from .settings import DEFAULTS, SplineSettings
from .warp import Carried, Carrier

_MOST_CHANGE = 30.0  # of a β in one round
_LEAST_SHARE = 1e-3  # of the β for the shortest wavelength; at 0, an order could never come back
_ROUNDING = 1e-12  # all the energy that an even strain has
_USUAL_CURVATURE = 50.0  # ℓ, in pixels, if only α is given


@dataclass(frozen=True)
class SplineModel:
    """What the user has fixed. Lengths are in the images' own pixels; None is chosen from the images."""

    border: Border
    lam: float = 0.0  # λ/μ
    regularisation: float | None = None  # αμ/2
    curvature: float | None = None
    landmarks: tuple[np.ndarray, np.ndarray] | None = None  # from the box's centre
    prevent_folds: bool = True
    tolerance: float = 1e-3
    max_iterations: int = 100
    settings: SplineSettings = DEFAULTS
    shortest_wavelength: float = 0.0  # of the motion that the noise lets the images tell
    may_hide_offset: bool = False


@dataclass(frozen=True)
class SplineIterate:
    carried: Carried
    value: float
    gradient: np.ndarray


class SplineProblem:
    """`refit` sets the weights, the smoothness and the inverse Hessian that hold for the next round."""

    def __init__(self, level: Level, guess: Guess, model: SplineModel, is_finest: bool) -> None:
        self.level, self.model, self.is_finest = level, model, is_finest
        self.carrier, self._guess, self._settings = Carrier(level, guess), guess, model.settings
        self.smoothness = Smoothness(guess.lattice, model.border.is_open, np.ones(guess.lattice.shape))
        self._landmarks = LandmarkTerm(guess, *model.landmarks) if model.landmarks else None
        self._fold_boost = float(model.prevent_folds)
        self._rounds, self.regularisation = 0, 0.0

    def guess(self, coefficients: np.ndarray) -> Guess:
        return replace(self._guess, coefficients=coefficients, precision=self.prior.beta / self.noise)

    def at(self, carried: Carried) -> SplineIterate:
        value, by_image = self.misfit.brightness.misfit(carried.image)
        lack = np.maximum(self._settings.least_volume - carried.volume, 0)
        value += 0.5 * self._fold_stiffness * float(np.vdot(lack, lack))
        gradient = self.carrier.gradient(carried, by_image, -self._fold_stiffness * lack)
        terms = [self.smoothness.value_and_gradient(carried.coefficients, self.prior)]
        if self._landmarks:
            terms.append(self._landmarks.value_and_gradient(carried.coefficients, self._landmark_stiffness))
        for energy, force in terms:
            value, gradient = value + energy, gradient + force
        return SplineIterate(carried, value, self.model.border.reduced(gradient))

    def refit(self, carried: Carried, folded: bool = False) -> None:
        settings, lattice = self._settings, self._guess.lattice
        self.misfit: Misfit = reweighed(
            self.carrier, carried, self.misfit if self._rounds else None, settings
        )
        with_sign = self.is_finest and self._rounds > 0
        moments, self.noise, self._unmatched = information(self.carrier, carried, self.misfit, with_sign)
        before = self.regularisation
        self._refit_smoothness(Spectrum(lattice, moments), carried.coefficients)
        self.loosened = before / self.regularisation
        if folded or carried.volume.min() < settings.least_volume / 3:
            self._fold_boost *= 4
        node_volume = lattice.cell_volume / 2**lattice.ndim
        self._fold_stiffness = self._fold_boost * settings.fold_stiffness * self.misfit.variance * node_volume
        at_risk = 1.0 * (carried.volume < settings.least_volume)
        moments[-1, -1] += self._fold_stiffness * self.carrier.volume.from_knots.adjoint(at_risk)
        if self._landmarks:
            self._landmark_stiffness = self._weighed_landmarks(moments)
            for k in range(lattice.ndim):
                moments[k, k] += self._landmark_stiffness * self._landmarks.lumped
        self.inverse_hessian = InverseHessian(
            self.smoothness, self.prior, moments, self.model.border, settings.direct_flops
        )
        self._rounds += 1

    def _weighed_landmarks(self, moments: np.ndarray) -> float:
        """On coarse levels a pair outweighs the knots around it; at the end it is good to a pixel."""
        coarse, finest = self._settings.landmark_weight
        if self.is_finest:
            return finest * self.noise
        return max(
            coarse * float(np.trace(moments[:-1, :-1]).mean()) / (len(moments) - 1), finest * self.noise
        )

    def _refit_smoothness(self, spectrum: Spectrum, coefficients: np.ndarray) -> None:
        model, lattice = self.model, self._guess.lattice
        densities = self.smoothness.densities(coefficients)
        curvature = _USUAL_CURVATURE if model.curvature is None and model.regularisation else model.curvature
        pattern = None if curvature is None else np.array([1, curvature**2, 0])
        if model.regularisation and pattern is not None and self.is_finest:
            beta = model.regularisation * pattern
        else:
            beta = self._most_probable(spectrum, densities, pattern)
        self.regularisation, self.curvature = (
            spectrum.equivalent(beta) if curvature is None else (beta[0], curvature)
        )
        self.prior = Prior(beta, model.lam * self.regularisation)
        self.determined = float(spectrum.determined(beta).sum()) + lattice.ndim
        density, sliding = np.tensordot(beta, densities, 1), self._settings.sliding
        if pattern is None and density.sum() > _ROUNDING * self.noise:
            weights = np.sqrt((1 + sliding) / (sliding + density / density.mean()))
            self.smoothness = Smoothness(lattice, model.border.is_open, weights)

    def _most_probable(
        self, spectrum: Spectrum, densities: np.ndarray, pattern: np.ndarray | None
    ) -> np.ndarray:
        """One step towards the evidence's maximum. With a ``pattern``, β is a multiple of it."""
        settings, lattice = self._settings, self._guess.lattice
        knot = lattice.cell_volume ** (1 / lattice.ndim)
        if self._rounds:
            beta = self.prior.beta
            energies = np.tensordot(densities, self.smoothness.weights, lattice.ndim) * beta
            wanted = self.noise * spectrum.determined(beta)
            is_faint = self.model.shortest_wavelength > 0
            wanted *= settings.stiffness if self.is_finest else settings.coarse_stiffness[is_faint]
            if pattern is not None:
                wanted, energies = wanted.sum(), energies.sum()
            if self._unmatched > settings.unmatched:  # the evidence would take that motion for noise
                wanted = np.minimum(wanted, energies / self._unmatched**2)
            beta = beta * np.clip(wanted / np.maximum(energies, 1e-100), 1 / _MOST_CHANGE, _MOST_CHANGE)
        elif self._guess.precision is not None:
            beta = settings.loosening * self._guess.precision * self.noise
        else:
            first = spectrum.for_wavelength(settings.first_wavelength * knot)
            beta = first * [0.1, 1, 1] if pattern is None else pattern / (pattern / first).sum()
        shortest = max(settings.shortest_wavelength * knot, self.model.shortest_wavelength)
        loosest = spectrum.for_wavelength(shortest)
        stiffest = spectrum.for_wavelength(4 * max(lattice.extent))
        if pattern is None:
            beta = np.clip(beta, _LEAST_SHARE * loosest, stiffest)
        if not self._rounds:
            stiffest = spectrum.for_wavelength(settings.longest_first_wavelength * knot)
        beta = beta / max((beta / stiffest).sum(), 1)
        return beta / min((beta / loosest).sum(), 1)
