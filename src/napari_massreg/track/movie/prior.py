"""How smooth the motion is in space and in time, as the evidence of all frames together chooses it.

A frame with amplitudes c gives z = H·c − gradient, which is H times its true amplitudes plus noise of
covariance s·H. The amplitudes are independent Gaussians, whose variances Λ are a sum of a few spectra.
In the modes that make both H and Λ diagonal, the movie is a set of time series in white noise of variance 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg, optimize, special

from .basis import SampledBasis

_WIDTHS = (1.0, 1.6, 2.5, 4.0, 6.5, 10.0, 16.0)  # of the spectra, in half waves across the view
_SHIFT_VARIANCE = 100.0  # in pixels²; the filter through time narrows it
_LEAST_NOISE = 1.0  # s: the template has measured the noise, and the evidence may only add to it
_WEAKEST_MODE, _STRONG_MODE = 0.01, 30.0  # signal over noise
_MEMORIES, _SLOW_SHARES, _SCALES = (0.7, 1.4, 2.8, 5.6, 11.0, 30.0), (0.6, 0.9, 0.98, 0.999), (0.3, 1.0, 3.0)
_SUDDEN = 3.5  # standard deviations from the smooth course, beyond which a frame follows its own data


def _spectra(basis: SampledBasis) -> np.ndarray:
    """(spectra, d·functions): of each component, for motion that varies in all directions or along one."""
    orders, varying = basis.orders, np.count_nonzero(basis.orders, axis=1)
    kinds = [varying > 0] + [(varying == 1) & (orders[:, axis] > 0) for axis in range(basis.ndim)]
    rows = [kind * np.exp(-((basis.frequency / width) ** 2)) for kind in kinds for width in _WIDTHS]
    return np.kron(np.eye(basis.ndim), rows)


@dataclass(frozen=True)
class SpatialPrior:
    weights: np.ndarray  # of the spectra
    noise: float  # s

    @classmethod
    def learned(
        cls, basis: SampledBasis, hessian: np.ndarray, z: np.ndarray, start: "SpatialPrior | None", steps: int
    ) -> "SpatialPrior":
        """Raise the evidence of z, (frames, d·functions), by Fisher scoring.

        With Q = (Λ + s·H⁻¹)⁻¹, the mean squares of Q·H⁻¹·z are linear in the true Λ and s, and have a
        covariance that is proportional to Q∘Q. Each step fits them by non-negative least squares.
        """
        spectra = _spectra(basis)
        weights, noise = (np.zeros(len(spectra)), 1.0) if start is None else (start.weights, start.noise)
        for _ in range(steps if hessian.any() else 0):
            root = np.sqrt(_variances(basis, weights, spectra))
            scaled = root[:, None] * hessian * root / noise + np.eye(len(root))
            inverse = linalg.inv(scaled, check_finite=False, assume_a="pos")
            q = inverse @ (root[:, None] * hessian / noise) / root[:, None]
            found = np.mean(((z * root / noise) @ inverse / root) ** 2, axis=0)
            size = np.maximum(q.diagonal(), 1e-12 * q.diagonal().max())
            of_noise = (size - q**2 @ root**2) / noise
            found -= q**2 @ _variances(basis, 0 * weights, spectra) + _LEAST_NOISE * of_noise
            lower = np.linalg.cholesky(q * q.T / np.outer(size, size) + 1e-3 * np.eye(len(q)))
            columns = np.column_stack([q**2 @ spectra.T, of_noise, found]) / size[:, None]
            columns = linalg.solve_triangular(lower, columns, lower=True, check_finite=False)
            norms = np.linalg.norm(columns[:, :-1], axis=0) + 1e-300
            solution = optimize.nnls(columns[:, :-1] / norms, columns[:, -1], maxiter=2000)[0] / norms
            weights, noise = solution[:-1], _LEAST_NOISE + solution[-1]
        return cls(weights, noise)


def _variances(basis: SampledBasis, weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    return weights @ spectra + np.tile(np.where(basis.frequency == 0, _SHIFT_VARIANCE, 1e-9), basis.ndim)


class MotionFilter:
    """The posterior mean of consecutive frames' motion. ``runs`` cuts the frames of z into such stretches."""

    def __init__(
        self,
        basis: SampledBasis,
        hessian: np.ndarray,
        prior: SpatialPrior,
        z: np.ndarray,
        runs: Sequence[slice],
    ) -> None:
        root = np.sqrt(_variances(basis, prior.weights, _spectra(basis)))
        live = np.flatnonzero(root**2 * hessian.diagonal() > 1e-4 * prior.noise)
        scaled = root[live, None] * hessian[np.ix_(live, live)] * root[live] / prior.noise
        ratios, vectors = np.linalg.eigh(scaled)
        ratios, vectors = ratios[ratios > _WEAKEST_MODE], vectors[:, ratios > _WEAKEST_MODE]
        self._modes = np.zeros((len(root), len(ratios)))
        self._modes[live] = root[live, None] * vectors / np.sqrt(ratios)
        self._noise = prior.noise
        series = z @ self._modes / self._noise
        # A shift's variance was a guess; and where a mode is strong, its own series tells its variance.
        own = np.maximum(np.mean(series**2, axis=0) - 1, 0.1)
        self._power = np.where(
            (ratios > _STRONG_MODE) | (np.arange(len(ratios))[::-1] < basis.ndim), own, ratios
        )
        self._courses = self._course_probabilities([series[run] for run in runs])
        self.degrees_of_freedom = float(self._gains(32).mean(axis=0).sum())  # of one frame
        self._unseen = np.maximum(root**2 - self._modes**2 @ ratios, 0)

    def _course_probabilities(self, runs: list[np.ndarray]) -> np.ndarray:
        """(modes, courses): how likely each mode is to have each spectrum in time, by Whittle's likelihood.

        A weak mode cannot tell by itself, so the courses' own probabilities are learned from all modes.
        """
        scores = np.zeros((len(self._power), len(_courses(1))))
        for series in runs:
            power = fft.dct(series, axis=0, norm="ortho") ** 2
            for index, course in enumerate(_courses(len(series))):
                variance = 1 + course[:, None] * self._power
                scores[:, index] -= 0.5 * np.sum(np.log(variance) + power / variance, axis=0)
        shares = np.ones(scores.shape[1])
        for _ in range(10):
            probabilities = special.softmax(scores + np.log(shares), axis=1)
            shares = probabilities.sum(axis=0) + 0.1
        return probabilities

    def _gains(self, count: int) -> np.ndarray:
        spectrum = np.exp(self._courses @ np.log(_courses(count))).T * self._power
        return spectrum / (1 + spectrum)

    def __call__(self, z: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """The amplitudes, of z's shape. A frame of precision 0 takes them from its neighbours."""
        gains, weights = self._gains(len(z)), precisions[:, None]
        series = z @ self._modes / self._noise
        smooth = series * weights * self._power / (1 + weights * self._power)  # each frame by itself
        for _ in range(
            _reweighings(precisions)
        ):  # a noisy frame's data are drawn towards the estimate, which is an EM step
            drawn = smooth + weights * (series - smooth)
            smooth = fft.idct(gains * fft.dct(drawn, axis=0, norm="ortho"), axis=0, norm="ortho")
        left = series - smooth
        bound = _SUDDEN**2 / np.maximum(weights, 1e-30)
        return (smooth + left * np.maximum(1 - bound / (left**2 + 1e-30), 0)) @ self._modes.T

    def error(self, gram: np.ndarray) -> float:
        """A typical frame's posterior RMS error in pixels. ``gram`` holds the functions' mean products."""
        modes = self._modes.reshape(len(self._modes) // len(gram), len(gram), -1 if self._modes.size else 0)
        seen = np.sum(modes * (gram @ modes), axis=(0, 1)) @ self._gains(32).mean(axis=0)
        unseen = self._unseen.reshape(-1, len(gram)) @ gram.diagonal()
        return float(np.sqrt(seen + unseen.sum()))


def _reweighings(precisions: np.ndarray) -> int:
    """The EM steps that leave 1% of the error, each of which keeps the share 1 − precision of it."""
    return int(np.clip(np.ceil(np.log(0.01) / np.log(np.clip(1 - precisions.min(), 0.01, 0.9))), 1, 12))


@lru_cache(maxsize=8)
def _courses(count: int) -> np.ndarray:
    """(courses, count): spectra in time that are white, or a white part and a slow one."""
    frequencies = np.pi * np.arange(count) / count
    shapes = [np.ones(count)]
    for memory in _MEMORIES:
        slow = np.exp(-((frequencies * memory) ** 2))
        shapes += [1 - share + share * slow / slow.mean() for share in _SLOW_SHARES]
    return np.array([scale * shape for shape in shapes for scale in _SCALES])
