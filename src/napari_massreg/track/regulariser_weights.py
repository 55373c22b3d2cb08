"""Choose the regulariser's weights from the images, one step in each round of descent."""

import numpy as np

from .estimate import Estimate
from .evidence import Spectrum
from .problem import Problem
from .regulariser import Prior, Regulariser

_LEAST_SHARE = 1e-3  # of the β for the shortest wavelength; from 0, an order could never come back
_ROUNDING = 1e-12  # all the energy that an even strain has
_USUAL_CURVATURE = 50.0  # ℓ, in pixels, if only α is given


class RegulariserWeights:
    """The regulariser of one level, with weights that follow the evidence (see `evidence.py`).

    `refit` sets:

    - ``prior`` and ``regulariser``: the weights β of the orders, and the energy with its local weights;
    - ``strength`` and ``curvature``: the αμ/2 and ℓ that resolve the same wavelength;
    - ``loosened``: the factor by which ``strength`` has just fallen, or 0 in the first round;
    - ``determined``: how many coefficients the images determine.
    """

    def __init__(self, estimate: Estimate, problem: Problem, is_finest: bool) -> None:
        self._lattice, self._precision, self._is_supple = (
            estimate.lattice,
            estimate.precision,
            estimate.is_supple,
        )
        self._is_rematched = estimate.is_rematched
        self._firmness = np.ones(self._lattice.shape) if estimate.firmness is None else estimate.firmness
        self._problem, self._is_finest, self.strength = problem, is_finest, 0.0
        self.regulariser = Regulariser(self._lattice, problem.border.is_open, self._firmness)
        is_usual = problem.curvature is None and problem.regularisation
        self._length = _USUAL_CURVATURE if is_usual else problem.curvature
        # If α or ℓ is given, the energy is the paper's with curvature, and β is a multiple of this.
        self._pattern = None if self._length is None else np.array([1, self._length**2, 0])

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy and its gradient."""
        return self.regulariser.value_and_gradient(coefficients, self.prior)

    def refit(self, spectrum: Spectrum, coefficients: np.ndarray, noise: float, unmatched: float) -> None:
        """``noise`` and ``unmatched`` are as in `Information`."""
        problem, densities = self._problem, self.regulariser.densities(coefficients)
        if problem.regularisation and self._pattern is not None and self._is_finest:
            beta = problem.regularisation * self._pattern
        elif self.strength:
            beta = self._bounded(self._updated(spectrum, densities, noise, unmatched), spectrum)
        else:
            beta = self._bounded(self._first(spectrum, noise), spectrum)
        strength, self.curvature = (
            spectrum.equivalent(beta) if self._length is None else (beta[0], self._length)
        )
        self.loosened, self.strength = self.strength / strength, strength
        self.prior = Prior(beta, problem.lam * strength)
        self.determined = float(spectrum.determined(beta).sum()) + self._lattice.ndim
        density, sliding = np.tensordot(beta, densities, 1), problem.settings.sliding
        if self._pattern is None and density.sum() > _ROUNDING * noise:
            # Reweighted least squares for an energy that grows as total variation does, so that organs slide.
            weights = self._firmness * np.sqrt((1 + sliding) / (sliding + density / density.mean()))
            self.regulariser = Regulariser(self._lattice, problem.border.is_open, weights)

    def _first(self, spectrum: Spectrum, noise: float) -> np.ndarray:
        """The β that a level starts with."""
        settings = self._problem.settings
        if self._precision is not None and not self._is_rematched:
            return settings.loosening * self._precision * noise
        wavelength = settings.rematched_wavelength if self._is_rematched else settings.first_wavelength
        first = spectrum.for_wavelength(wavelength * self._knot_spacing)
        return first * [0.1, 1, 1] if self._pattern is None else self._pattern / (self._pattern / first).sum()

    def _updated(
        self, spectrum: Spectrum, densities: np.ndarray, noise: float, unmatched: float
    ) -> np.ndarray:
        """One fixed-point step, βₚ ← stiffness·σ²·γₚ / 2Eₚ."""
        settings, beta = self._problem.settings, self.prior.beta
        is_faint = self._problem.shortest_wavelength > 0
        stiffness = settings.stiffness if self._is_finest else settings.faint_stiffness if is_faint else 1.0
        wanted = stiffness * noise * spectrum.determined(beta)
        energies = beta * np.tensordot(densities, self.regulariser.weights, self._lattice.ndim)
        if self._pattern is not None:
            wanted, energies = wanted.sum(), energies.sum()
        if unmatched > settings.unmatched:  # the evidence would take that motion for noise, and stiffen
            wanted = np.minimum(wanted, energies / unmatched**2)
        return beta * wanted / np.maximum(energies, 1e-100)

    def _bounded(self, beta: np.ndarray, spectrum: Spectrum) -> np.ndarray:
        """Keep the resolved wavelength between what the knots or the noise allow, and four times the box.

        A level's first round is held to a shorter one, and a supple start to the shortest.
        """
        problem = self._problem
        shortest = max(problem.settings.shortest_wavelength * self._knot_spacing, problem.shortest_wavelength)
        loosest, stiffest = map(spectrum.for_wavelength, (shortest, 4 * max(self._lattice.extent)))
        if self._pattern is None:
            beta = np.clip(beta, _LEAST_SHARE * loosest, stiffest)
        if self._is_supple:
            stiffest = loosest
        elif not self.strength:
            stiffest = spectrum.for_wavelength(problem.settings.longest_first_wavelength * self._knot_spacing)
        beta = beta / max((beta / stiffest).sum(), 1)
        return beta / min((beta / loosest).sum(), 1)

    @property
    def _knot_spacing(self) -> float:
        return self._lattice.cell_volume ** (1 / self._lattice.ndim)
