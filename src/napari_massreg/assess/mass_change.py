"""Where mass appeared or vanished, apart from motion."""

import numpy as np
from scipy import ndimage

from ..core.lattice import Lattice
from ..core.separable import Separable
from .comparison import Comparison

_WINDOW_SPACINGS = (3.0, 4.0, 8.0, 16.0, 32.0, 64.0, np.inf)  # pixels
_PRECISION = 0.008  # a window's ratio with a larger relative error is drawn towards the next wider one's
_SIGNIFICANT = 6.0  # standard deviations; a change beyond them shows in any window
_CONTRAST_SMOOTHING = 1.2  # Gaussian σ, in pixels; it takes the noise out of the contrast
_CONTRAST_WINDOW = 12.0  # pixels
_OFFSET_GAIN = 0.85  # an offset must lower the misfit to this share of that without one


def mass_change(comparison: Comparison) -> np.ndarray:
    """The reference's mass over the warped template's, at each pixel; 1 where nothing was seen.

    The ratio is refined from wide windows to narrow ones. Each window corrects it by its excess of mass, as
    far as that is precise or stands out from the noise. So the map is as sharp as the noise allows.
    """
    seen, peak = comparison.covered, abs(comparison.pair.reference).max()
    if not seen.any():
        return np.ones(seen.shape)
    reference, warped = seen * comparison.pair.reference / peak, seen * comparison.carried / peak
    if comparison.may_hide_offset:
        offset = estimated_offset(comparison, reference, warped)
        reference, warped = (
            reference - offset * seen,
            warped - offset * seen * comparison.deformation.jacobian,
        )
    noise = _noise_variance(
        reference - _local_ratio(_windows(comparison, 8.0), reference, warped, 1.0) * warped
    )
    ratio = np.ones(seen.shape)
    for spacing in reversed(_WINDOW_SPACINGS):
        windows = _windows(comparison, spacing)
        mass = np.maximum(windows.adjoint(warped), 0)
        # The excess has the variance Σ w²σ², and along each axis Σ w² ≈ Σ w / 2 for a B-spline w.
        variance = windows.adjoint(noise) * 0.5**seen.ndim
        excess = windows.adjoint(reference - ratio * warped)
        precise = (_PRECISION * mass) ** 2 / ((_PRECISION * mass) ** 2 + variance + 1e-300)
        significant = 1 - _SIGNIFICANT**2 * variance / (excess**2 + 1e-300)
        trust = 1 if spacing == np.inf else np.maximum(precise, significant)
        ratio += windows(
            np.divide(trust * excess, mass, out=np.zeros_like(mass), where=mass > 1e-3 * abs(excess))
        )
    return np.where(seen, np.maximum(ratio, 0), 1.0)


def _windows(comparison: Comparison, pixels: float) -> Separable:
    """Overlapping windows: B-splines, ``pixels`` apart. `adjoint` sums in each, and a call interpolates."""
    deformation = comparison.deformation
    spacing = np.array(deformation.spacing) / np.exp(np.log(deformation.spacing).mean())
    extent = (spacing * deformation.shape).tolist()
    return Lattice.spaced(extent, np.maximum(pixels, spacing).tolist()).sampled(deformation.shape)


def _local_ratio(windows: Separable, first: np.ndarray, second: np.ndarray, otherwise: float) -> np.ndarray:
    """The ratio of two images' sums over windows, at each pixel; ``otherwise`` where the second is empty."""
    above, below = windows.adjoint(first), windows.adjoint(second)
    return windows(
        np.divide(above, below, out=np.full_like(above, otherwise), where=below > 0.1 * abs(above))
    )


def _noise_variance(residual: np.ndarray) -> np.ndarray:
    """An estimate of each pixel's variance: the square of the residual's high frequencies."""
    return np.square(residual - ndimage.uniform_filter(residual, 5))


def estimated_offset(comparison: Comparison, reference: np.ndarray, warped: np.ndarray) -> float:
    """A camera's offset b, estimated from the images; 0 if none fits clearly better.

    A gain multiplies the local contrast and the local mean above b alike. So b is the level for which
    (mean₁ − b)/(mean₂ − b) best matches the ratio of the two images' contrasts, over all windows.
    """
    inside = ndimage.minimum_filter(comparison.covered, 7, mode="constant")
    moved = warped / np.maximum(comparison.deformation.jacobian, 1e-3)
    smooth = [ndimage.gaussian_filter(image, _CONTRAST_SMOOTHING) for image in (reference, moved)]
    darkest = min(float(np.percentile(each[inside], 0.1)) for each in smooth) if inside.any() else 0.0
    if darkest <= 0:
        return 0.0
    windows, weight = _windows(comparison, _CONTRAST_WINDOW), 1.0 * inside
    count = windows.adjoint(weight) + 1e-9
    first, second = (each - ndimage.uniform_filter(each, 5) for each in smooth)
    first_power, second_power, product = (
        windows.adjoint(weight * p, q) + 1e-30 for p, q in ((first, first), (second, second), (first, second))
    )
    explained = (product.clip(0) ** 2 / (first_power * second_power)).clip(0, 0.99)  # the squared correlation
    certainty = count * (explained / (1 - explained)) * (explained > 0.5)
    means = [windows.adjoint(weight, each) / count for each in smooth]
    offsets = np.linspace(0, darkest, 41)
    costs = []
    for offset in offsets:
        gain = np.maximum(means[0] - offset, 1e-9) / np.maximum(means[1] - offset, 1e-9)
        excess = np.log(gain * np.sqrt(second_power / first_power)).clip(-1, 1)
        excess -= np.average(excess, weights=certainty + 1e-30)  # the warp blurs, which lowers all contrast
        costs.append(np.vdot(certainty, np.minimum(abs(excess), 0.2)))
    return float(offsets[np.argmin(costs)]) if min(costs) < _OFFSET_GAIN * costs[0] else 0.0
