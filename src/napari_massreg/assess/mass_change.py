"""Where mass appeared or vanished, apart from motion."""

import numpy as np
from scipy import ndimage

from ..core.lattice import Lattice
from ..core.separable import Separable
from .comparison import Comparison

_WINDOWS = (3.0, 4.0, 8.0, 16.0, 32.0, 64.0, np.inf)  # their spacing, in pixels
_PRECISION = 0.008  # a window whose ratio scatters by more leans on the next wider one
_SIGNIFICANT = 6.0  # standard deviations; a change beyond them shows in any window
_DETAIL = 1.2  # Gaussian σ, which takes the noise out of the contrast
_CONTRAST_WINDOW = 12.0
_CLEARLY_BETTER = 0.85


def mass_change(comparison: Comparison) -> np.ndarray:
    """The ratio of the masses in the narrowest window that the noise allows; 1 where nothing was seen."""
    seen, peak = comparison.covered, abs(comparison.pair.reference).max()
    if not seen.any():
        return np.ones(seen.shape)
    reference, carried = seen * comparison.pair.reference / peak, seen * comparison.carried / peak
    if comparison.may_hide_offset:
        offset = _hidden_offset(comparison, reference, carried)
        reference, carried = (
            reference - offset * seen,
            carried - offset * seen * comparison.deformation.jacobian,
        )
    noise = _roughness(reference - _ratio(_windows(comparison, 8.0), reference, carried, 1.0) * carried)
    ratio = np.ones(seen.shape)
    for spacing in reversed(_WINDOWS):
        windows = _windows(comparison, spacing)
        mass = np.maximum(windows.adjoint(carried), 0)
        scatter = (
            windows.adjoint(noise) * 0.5**seen.ndim
        )  # the mean of a B-spline over itself is about a half
        excess = windows.adjoint(reference - ratio * carried)
        precise = (_PRECISION * mass) ** 2 / ((_PRECISION * mass) ** 2 + scatter + 1e-300)
        significant = 1 - _SIGNIFICANT**2 * scatter / (excess**2 + 1e-300)
        trust = 1 if spacing == np.inf else np.maximum(precise, significant)
        ratio += windows(
            np.divide(trust * excess, mass, out=np.zeros_like(mass), where=mass > 1e-3 * abs(excess))
        )
    return np.where(seen, np.maximum(ratio, 0), 1.0)


def _windows(comparison: Comparison, pixels: float) -> Separable:
    deformation = comparison.deformation
    spacing = np.array(deformation.spacing) / np.exp(np.log(deformation.spacing).mean())
    extent = (spacing * deformation.shape).tolist()
    return Lattice.spaced(extent, np.maximum(pixels, spacing).tolist()).sampled(deformation.shape)


def _ratio(windows: Separable, first: np.ndarray, second: np.ndarray, otherwise: float) -> np.ndarray:
    above, below = windows.adjoint(first), windows.adjoint(second)
    return windows(
        np.divide(above, below, out=np.full_like(above, otherwise), where=below > 0.1 * abs(above))
    )


def _roughness(residual: np.ndarray) -> np.ndarray:
    """Each pixel's variance, from what is not smooth."""
    return np.square(residual - ndimage.uniform_filter(residual, 5))


def _hidden_offset(comparison: Comparison, reference: np.ndarray, carried: np.ndarray) -> float:
    """A camera's offset that nobody gave: the level about which the mean changes as the contrast does."""
    inside = ndimage.minimum_filter(comparison.covered, 7, mode="constant")
    moved = carried / np.maximum(comparison.deformation.jacobian, 1e-3)
    smooth = [ndimage.gaussian_filter(image, _DETAIL) for image in (reference, moved)]
    darkest = min(float(np.percentile(each[inside], 0.1)) for each in smooth) if inside.any() else 0.0
    if darkest <= 0:
        return 0.0
    windows, weight = _windows(comparison, _CONTRAST_WINDOW), 1.0 * inside
    count = windows.adjoint(weight) + 1e-9
    first, second = (each - ndimage.uniform_filter(each, 5) for each in smooth)
    a, b, both = (
        windows.adjoint(weight * p, q) + 1e-30 for p, q in ((first, first), (second, second), (first, second))
    )
    alike = (both.clip(0) ** 2 / (a * b)).clip(0, 0.99)
    certainty = count * (alike / (1 - alike)) * (alike > 0.5)
    means = [windows.adjoint(weight, each) / count for each in smooth]
    offsets = np.linspace(0, darkest, 41)
    costs = []
    for offset in offsets:
        gain = np.maximum(means[0] - offset, 1e-9) / np.maximum(means[1] - offset, 1e-9)
        excess = np.log(gain * np.sqrt(b / a)).clip(-1, 1)
        excess -= np.average(excess, weights=certainty + 1e-30)  # the warp blurs, which lowers all contrast
        costs.append(np.vdot(certainty, np.minimum(abs(excess), 0.2)))
    return float(offsets[np.argmin(costs)]) if min(costs) < _CLEARLY_BETTER * costs[0] else 0.0
