"""Weigh each pixel by how well its neighbourhood fits, and measure what the images tell of the motion."""

from dataclasses import dataclass

import numpy as np

from ..level import Level
from ..settings import SplineSettings
from ..warp import Carried, Carrier
from .brightness import Brightness, FreeMass, KeptMass

_LEAST_VARIANCE = 1e-10  # the densities peak at 1
_FIRST_RIDGE = 1e-4  # of the image's variance, while that of the residual is unknown
_SQUARED_SPLINE = 151 / 315  # ∫B², for a cubic B-spline
# A mean of low powers, so that a few patches of unmatched motion do not pass for noise everywhere; and its
# value for pure noise, whose scatter is χ² with about one and a half degrees of freedom.
_POWER, _POWER_OF_NOISE = 0.25, 0.877
_WIDER = 3


@dataclass(frozen=True)
class Misfit:
    """The images' term for one round."""

    brightness: Brightness
    variance: float  # of the residual, typical of the textured parts; a pixel with it has the weight 1
    local_variance: np.ndarray  # in each window
    texture: np.ndarray  # how much each window matters
    overlap: np.ndarray  # whether each pixel counts


def reweighed(carrier: Carrier, carried: Carried, last: Misfit | None, settings: SplineSettings) -> Misfit:
    """Photon noise, a flash and tissue without a counterpart all raise the local variance."""
    level = carrier.level
    lattice = level.lattice(settings.window_spacing[level.grid.ndim - 2])
    windows = lattice.sampled(level.grid.shape)
    tilted = level.grid.cell_count <= settings.tilted_cells[level.grid.ndim - 2]

    def brightness(weight: np.ndarray, ridge: float) -> Brightness:
        if carrier.keeps_mass:
            return KeptMass(level.reference, weight)
        return FreeMass(level.reference, weight, lattice, ridge + _LEAST_VARIANCE, tilted)

    overlap = level.overlap(carrier.indices(carried.coefficients))
    model = last.brightness if last else brightness(overlap, _FIRST_RIDGE * carried.image.var())
    squared = np.square(model.fit(carried.image)[1])
    count = windows.adjoint(overlap)
    local = windows.adjoint(squared, overlap) / (count + 1e-9) + _LEAST_VARIANCE
    slopes = windows.adjoint(np.einsum("k...,k...->...", carried.slopes, carried.slopes), overlap)
    texture = np.sqrt(slopes * count) + 1e-100
    typical = float(np.exp(np.average(np.log(local), weights=texture)))
    squared /= settings.outlier**2
    squared += windows(local + settings.variance_floor * typical)
    weight = np.divide(overlap, squared, out=squared)
    weight *= level.grid.cell_volume * (1 + settings.variance_floor) * typical
    return Misfit(brightness(weight, settings.ridge * typical), typical, local, texture, overlap > 0.5)


def information(
    carrier: Carrier, carried: Carried, misfit: Misfit, with_sign: bool
) -> tuple[np.ndarray, float, float]:
    """Each knot's Gauss-Newton matrix for (u, div u), the noise's variance, and a sign of unmatched motion.

    Residuals are correlated, by smoothing and by whatever the model lacks, so that variance comes from the
    scatter of the force in small patches (a sandwich estimate). A fit takes that very force away; the
    residual of a few pixels further on still has it. Noise scatters alike in wider patches, where motion
    adds up: the sign is the ratio.
    """
    level, ndim = carrier.level, carrier.lattice.ndim
    gain, residual = misfit.brightness.fit(carried.image)
    factor = np.sqrt(misfit.brightness.weight)
    residual *= factor
    factor *= gain
    features = [factor * misfit.brightness.unexplained(slope) for slope in carried.slopes]
    narrow = max(3, 4 * level.smoothing)
    shifted = np.roll(residual, round(2 + 3 * level.smoothing), tuple(range(ndim)))
    noise = max(
        *_scatter(level, narrow, features, residual, shifted), _LEAST_VARIANCE * level.grid.cell_volume
    )
    unmatched = _scatter(level, _WIDER * narrow, features, residual)[0] / noise if with_sign else 0.0
    if carrier.keeps_mass:  # the cofactors of an even swelling
        swelling = abs(carrier.volume.to_pixels(abs(carried.volume) ** (1 - 1 / ndim)))
        features.append(factor * carried.template * swelling)
    moments = np.zeros((ndim + 1, ndim + 1, *carrier.lattice.shape))
    for a, b in zip(*np.triu_indices(len(features)), strict=True):
        moments[a, b] = moments[b, a] = carrier.pixels.adjoint(features[a], features[b])
    turn = np.eye(ndim + 1)
    turn[:-1, :-1] = carrier.to_indices
    return np.tensordot(turn.T, np.tensordot(turn.T, moments, (1, 1)), (1, 1)), noise, unmatched


def _scatter(level: Level, spacing: float, features: list[np.ndarray], *residuals: np.ndarray) -> list[float]:
    """The variance of the white noise that would scatter the force in patches as each residual does."""
    patches, found = level.lattice(spacing).sampled(level.grid.shape), []
    expected = (
        sum((patches.adjoint(each, each) for each in features), np.array(1e-100))
        * _SQUARED_SPLINE**level.grid.ndim
    )
    for residual in residuals:
        scatter = sum(np.square(patches.adjoint(residual, each)) for each in features) / expected
        found.append(float(np.average(scatter**_POWER, weights=expected) / _POWER_OF_NOISE) ** (1 / _POWER))
    return found
