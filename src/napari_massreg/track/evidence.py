"""The evidence for the regulariser's weights β: how probable they make the images.

At its maximum, βₚ·2Eₚ = σ²·γₚ. Here Eₚ is the energy of the derivatives of order p, σ² is the noise's
variance, and γₚ is that order's share of the coefficients that the images determine. γ is a trace, which is
summed over frequencies as if the images were locally uniform.

References
----------
MacKay (1992), "Bayesian interpolation". For several weights: Wood and Fasiolo (2017), "A generalized
Fellner-Schall method for smoothing parameter optimization with application to Tweedie location, scale and
shape models".
"""

import numpy as np
from scipy import ndimage

from ..core.lattice import Lattice
from .regulariser import ORDERS, inner

_BANDS, _QUANTILES, _KNOTS_SAMPLED = 48, 24, 1000
_LEAST_STIFFNESS = 1e-14  # a flat image has none
_NEIGHBOURHOOD = 1.5  # in knots; the modes that matter are about as wide


class Spectrum:
    """The stiffness of the images and of the regulariser against motion of each wavelength.

    ``blocks`` holds each knot's Gauss-Newton matrix for (u, div u), of shape (d + 1, d + 1, *knots).
    """

    def __init__(self, lattice: Lattice, blocks: np.ndarray) -> None:
        ndim = lattice.ndim
        angles = np.meshgrid(
            *[np.pi * np.arange(n + 1) / (n + 1) for n in lattice.intervals], indexing="ij", sparse=True
        )
        squared = np.asarray(
            sum((2 * np.sin(angle / 2) / h) ** 2 for angle, h in zip(angles, lattice.spacing, strict=True))
        ).ravel()[1:]
        passed = np.exp(sum(8 * np.log(np.sinc(angle / (2 * np.pi))) for angle in angles)).ravel()[1:]
        band = np.digitize(np.log(squared), np.linspace(np.log(squared.min()), np.log(squared.max()), _BANDS))
        count = np.bincount(band)
        self._squared, self._passed = (
            np.bincount(band, each)[count > 0] / count[count > 0] for each in (squared, passed)
        )
        self._count = count[count > 0]
        self._symbols = np.array([self._squared**order for order in ORDERS])
        self._symbols[0] *= 1 + 1 / ndim
        local = ndimage.gaussian_filter(blocks / lattice.cell_volume, _NEIGHBOURHOOD, axes=range(2, 2 + ndim))
        local = local[:, :, *inner(ndim)].reshape(ndim + 1, ndim + 1, -1).T
        self._typical = (
            float(np.trace(local[:, :ndim, :ndim], axis1=1, axis2=2).mean()) / ndim + _LEAST_STIFFNESS
        )
        local = local[np.linspace(0, len(local) - 1, min(len(local), _KNOTS_SAMPLED)).astype(int)]
        quantiles = ((np.arange(_QUANTILES) + 0.5) / _QUANTILES * len(local)).astype(int)
        self._stiffness = np.sort(np.linalg.eigvalsh(local[:, :ndim, :ndim]).clip(0), axis=0)[quantiles]
        self._bulk = np.sort(local[:, ndim, ndim])[quantiles]

    def for_wavelength(self, length: float) -> np.ndarray:
        """The β with which each order alone lets the images determine motion down to that wavelength."""
        return self._typical * (length / (2 * np.pi)) ** (2 * np.array(ORDERS))

    def equivalent(self, beta: np.ndarray) -> tuple[float, float]:
        """The αμ/2 and ℓ that resolve the same wavelength as ``beta``; ℓ is half of it."""
        roots = np.roots([*beta[::-1], -self._typical])
        squared = float(roots[abs(roots.imag) <= 1e-9 * abs(roots)].real.max())  # of the wave number
        return self._typical / (squared * (1 + np.pi**2)), np.pi / np.sqrt(squared)

    def determined(self, beta: np.ndarray) -> np.ndarray:
        """γ for each order: its share of Σ data / (data + prior), over all modes."""
        prior = beta @ self._symbols
        data = np.repeat(self._stiffness[..., None], len(prior), axis=-1)
        data[:, -1] += self._bulk[:, None] * self._squared
        data *= self._passed
        modes = self._count * (data / (data + prior)).sum(axis=1).mean(axis=0)
        return beta * (self._symbols @ (modes / prior))
