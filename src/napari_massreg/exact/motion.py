"""The settings of ``preset="motion"``, chosen from the images.

The regularised problem is the most probable motion when α·μ·ℓ² is proportional to the variance of what no
motion explains: the images' noise, and whatever else differs between them.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.noise import noise_level
from ..core.pair import Masses
from ..options import Options
from . import multilevel
from .densities import as_densities
from .model.material import material_of
from .sqp import StoppingCriteria

_CURVATURE = 50.0  # ℓ, in pixels
_LENGTH_WITHOUT_CURVATURE = 5.0  # the ℓ that first-order elasticity alone amounts to
_WEIGHT_PER_VARIANCE = 250.0
_LEAST_NOISE = 0.01  # all noise levels are fractions of the peak
_VISIBLE_NOISE, _TYPICAL_NOISE = 0.02, 0.065
_SMOOTHING = (0.6, 0.75, 2.0)  # the least that acts at all, that for typical noise, and the most
_PILOT_CELLS, _PILOT_NOISE = 20_000, 0.05
_MISFIT_AS_NOISE = 2.0  # a misfit is correlated over several pixels, so it misleads more than white noise


def chosen_options(options: Options, masses: Masses, grid: Grid) -> Options:
    """The options with every value that the user left open filled in."""
    pixel, peak = grid.cell_volume ** (1 / grid.ndim), _peak(masses)
    noise = np.hypot(noise_level(masses.reference), noise_level(masses.template)) / np.sqrt(2) / peak
    if options.curvature is None:
        options = replace(options, curvature=_CURVATURE * pixel)
    if options.smoothing is None:
        # Interpolation averages noise away between pixels, which would draw the motion to half pixels.
        least, typical, most = _SMOOTHING
        smoothing = np.clip(typical * np.sqrt(noise / _TYPICAL_NOISE), least, most)
        options = replace(options, smoothing=round(smoothing, 2) if noise > _VISIBLE_NOISE else 0.0)
    if options.alpha is None:
        length = np.hypot((options.curvature or 0.0) / pixel, _LENGTH_WITHOUT_CURVATURE)
        per_variance = _WEIGHT_PER_VARIANCE / length**2
        misfit = _misfit(options, masses, grid, per_variance * max(noise, _PILOT_NOISE) ** 2)
        deviation = max(noise, _MISFIT_AS_NOISE * misfit, _LEAST_NOISE)
        options = replace(options, alpha=float(f"{per_variance * deviation**2 / options.mu:.3g}"))
    return options


def _peak(masses: Masses) -> float:
    """The brightest level in either image, with noise smoothed away."""
    return max(ndimage.gaussian_filter(mass, 1.0).max() for mass in (masses.reference, masses.template))


def _misfit(options: Options, masses: Masses, grid: Grid, alpha_mu: float) -> float:
    """The root mean square of what smooth motion leaves unmatched where there is mass, on a coarser grid."""
    grids = multilevel.pyramid(grid, None)
    grids = [each for each in grids[1:] if each.cell_count <= _PILOT_CELLS] or grids[-1:]
    densities = as_densities(masses, 0.0, 0.0, positive=False)
    reference, template = (multilevel.coarse_image(image, grid, grids[0]) for image in densities)
    peak = max(reference.max(), template.max())
    reference, template = reference / peak, template / peak
    material = material_of(options)
    criteria = StoppingCriteria(
        tolerance=1.0, stationarity=0.02, regularisation=alpha_mu / 2, max_iterations=20
    )
    last = deque(multilevel.solve(grids, (reference, template), material, True, criteria), maxlen=1)[0]
    mismatch = grids[0].cells(last.iteration.iterate.constraint.residual)
    return float(np.sqrt(np.average(mismatch**2, weights=np.maximum(reference, 0))))
