"""Solve a sample's frames together on one level: the template, the smoothness and the motions by turns."""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from . import pixels
from .basis import SampledBasis
from .prior import MotionFilter, SpatialPrior
from .template import Observation, Template, precisions

MOST_STEPS = 8
_SETTLED_SHARE = 0.2  # of the error that noise leaves: the RMS step at which a level ends
_BRIGHTENING = 0.4  # the slope of `_brightening` from which a density is worth a trial
_STIFFNESSES = np.geomspace(1e-3, 1e4, 8)  # at the shortest wave, over the mean of H's diagonal
_BRIGHTENING_FRAMES, _LONG_WAVES = 16, 4.0


@dataclass(frozen=True)
class Motions:
    """Some frames' motions (frames, d, functions), and how their fit ended."""

    amplitudes: np.ndarray
    observations: list[Observation]
    precisions: np.ndarray  # from 0 to 1
    last_steps: np.ndarray  # RMS pixels
    iterations: np.ndarray


@dataclass(frozen=True)
class MovieLevel:
    """All that is needed to follow any frame on one level."""

    template: Template
    prior: SpatialPrior
    filter: MotionFilter
    variance: float  # of a typical frame's residual
    error: float  # of a typical frame's motion, RMS in pixels, as far as noise causes it

    def solved(self, z: np.ndarray, weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The amplitudes that the frames' `data` make most likely, smoothed where they would fold."""
        basis = self.template.basis
        flat = np.concatenate([self.filter(z[run], weights[run]) for run in runs(numbers)])
        amplitudes = basis.functions.zeros(len(z))
        amplitudes[:, :, basis.used] = flat.reshape(len(z), basis.ndim, -1)
        return unfolded(basis, self.template.hessian, amplitudes)

    @property
    def cost(self) -> float:
        """Akaike's criterion for one frame: lower is better."""
        return self.template.log_variance + 2 * self.filter.degrees_of_freedom


def unfolded(basis: SampledBasis, hessian: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The motions, of which those that nearly fold are stiffened until they do not.

    A fold mostly lies in the empty ground. The motion nearest in H's norm changes there, and not elsewhere.
    """
    result, frames = amplitudes.copy(), np.array(basis.functions.nearly_folded(amplitudes), int)
    bending = np.tile(basis.frequency**4 / basis.frequency.max() ** 4 + 1e-9, basis.ndim)
    for stiffness in _STIFFNESSES * (hessian.diagonal().mean() + 1e-9):
        if not len(frames):
            break
        flat = amplitudes[frames][:, :, basis.used].reshape(len(frames), -1)
        flat = np.linalg.solve(hessian + np.diag(stiffness * bending), hessian @ flat.T).T
        result[np.ix_(frames, np.arange(basis.ndim), basis.used)] = flat.reshape(len(frames), basis.ndim, -1)
        frames = frames[basis.functions.nearly_folded(result[frames])]
    return result


def runs(numbers: np.ndarray) -> list[slice]:
    """The stretches of consecutive frames."""
    cuts = [0, *(np.flatnonzero(np.diff(numbers) > 2) + 1).tolist(), len(numbers)]
    return [slice(*bounds) for bounds in pairwise(cuts)]


def data(
    template: Template, seen: list[Observation], amplitudes: np.ndarray, share: float = 1.0
) -> np.ndarray:
    """z = H·c − share·gradient, (frames, d·functions)."""
    used = amplitudes[:, :, template.basis.used].reshape(len(seen), -1)
    return used @ template.hessian - share * np.array([each.gradient.ravel() for each in seen])


def learn_level(
    basis: SampledBasis,
    images: list[np.ndarray],
    numbers: np.ndarray,
    start: tuple[Motions, SpatialPrior | None],
    is_density: bool,
    settled: float,
) -> Generator[float, None, tuple[MovieLevel, Motions, bool]]:
    """Yields the progress. The last of its results is whether compression seems to brighten the frames.

    It ends once the RMS step is below ``settled`` pixels, or well below the error.
    """
    (motions, prior), brightens, last = start, False, None
    for step in range(MOST_STEPS):
        yield 1 - 0.6**step
        amplitudes = motions.amplitudes
        template, seen, slope = _compared(
            basis, images, numbers, motions, is_density, step in (1, 2) and not brightens
        )
        brightens = brightens or slope > _BRIGHTENING
        # A frame lies further from the others' mean than from the mean of all, where the reference is.
        share, weights = 1 - 1 / len(images), precisions(seen)
        z = data(template, seen, amplitudes, share)
        z -= np.average(z, axis=0, weights=weights)
        alike = z * np.sqrt(weights[:, None] * (len(z) / (len(z) - 1)))
        prior = SpatialPrior.learned(basis, template.hessian, alike, prior, 1 if prior else 3)
        filter = MotionFilter(basis, template.hessian, prior, alike, runs(numbers))
        variance = float(np.median([each.variance for each in seen]))
        level = MovieLevel(template, prior, filter, variance, filter.error(template.gram))
        change = level.solved(z, weights, numbers) - amplitudes
        change -= np.average(amplitudes + change, axis=0, weights=[each.is_lit + 1e-9 for each in seen])
        if last is not None:  # where H is too small the steps swing, and Aitken's factor is below 1
            swing = np.sum(template.products(last, change)) / (np.sum(template.products(last, last)) + 1e-30)
            change /= 1 - np.clip(swing, -1.5, 0)
        steps, last = np.sqrt(template.products(change, change).clip(0)), change
        motions = Motions(amplitudes + change, seen, weights, steps, motions.iterations + 1)
        if step and np.sqrt(np.average(steps**2, weights=weights)) < max(
            settled, _SETTLED_SHARE * level.error
        ):
            break
    return level, motions, brightens


def _compared(
    basis: SampledBasis,
    images: list[np.ndarray],
    numbers: np.ndarray,
    motions: Motions,
    is_density: bool,
    tests_density: bool,
) -> tuple[Template, list[Observation], float]:
    """A new template, each frame's observation of it, and if it is asked for, their `_brightening`."""
    frames, size, amplitudes = range(len(images)), images[0].size, motions.amplitudes
    warped = pixels.each(lambda t: basis.warped(images[t], amplitudes[t], is_density), frames, size)
    template = Template(basis, warped, numbers, motions.observations, is_density)
    seen = pixels.each(lambda t: template.observe(warped[t], numbers[t]), frames, size)
    is_open = tests_density and not is_density
    return template, seen, _brightening(template, warped, numbers, amplitudes) if is_open else 0.0


def _brightening(
    template: Template, warped: list[np.ndarray], numbers: np.ndarray, amplitudes: np.ndarray
) -> float:
    """The slope of the residual against the change that a density would show, less three deviations.

    It is 0 for an optical section. For a density it is 1, or more where the compression is local.
    Only the long waves count: the short ones soon bend to imitate the change of brightness.
    """
    products, smooth = [], amplitudes * np.exp(-((template.basis.functions.frequency / _LONG_WAVES) ** 2))
    for t in range(0, len(warped), -(-len(warped) // _BRIGHTENING_FRAMES)):
        density = template.others(numbers[t]) / template.basis.jacobian(smooth[t]).clip(0.2)
        expected = template.residual(density + 0 * warped[t], numbers[t])[0]
        found = template.residual(warped[t], numbers[t])[0]
        products.append([np.vdot(expected * template.weights, each) for each in (found, expected)])
    found, expected = np.transpose(products).astype(float)
    slope = found.sum() / (total := expected.sum() + 1e-30)
    return float(slope - 3 * max(np.linalg.norm(found - slope * expected) / total, total**-0.5))
