"""The reference on one level, and what a frame's difference from it says about the frame's motion.

The frames are dealt into folds, and each is compared with the mean T of the other folds, so that it never
meets its own noise. With the right motion, a warped frame is gain·(T + noise) + offset. With amplitudes that
are off by δ, the residual gains G·δ, where G = ∇T·B for the basis B, or G = ∇·(T·B) for a density. G comes
from the template and not from the frame, so it has little noise, and H = GᵀC⁻¹G is the same for all frames.
C = D·N·D is the covariance of the noise.
"""

import math
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import ndimage

from ...core.filling import filled
from . import pixels
from .basis import SampledBasis
from .noise import ResidualSums, filtered, noise_spectrum, wiener_filter

_FOLDS, _FOLDS_OF_LARGE_FRAMES, _LARGE = 8, 3, 600_000
_SPECTRUM_FRAMES = 8
_LEAST_GAIN = 0.05


@dataclass(frozen=True)
class Observation:
    """What one warped frame shows."""

    gradient: np.ndarray  # GᵀC⁻¹·residual, (d, functions), which estimates H·δ
    gain: np.ndarray  # of each channel
    offset: np.ndarray
    variance: float  # of the residual, relative to that of a typical frame

    @property
    def is_lit(self) -> bool:
        """Whether the frame shows the reference at all."""
        return bool(self.gain.max() > _LEAST_GAIN)


class Template:
    """Built from warped frames (count, channels, *shape) and their numbers in the movie.

    ``earlier`` holds their last observations, whose gains make them alike, and whose variances weigh them.
    """

    def __init__(
        self,
        basis: SampledBasis,
        frames: list[np.ndarray],
        numbers: np.ndarray,
        earlier: list[Observation],
        is_density: bool,
    ) -> None:
        self.basis, self.is_density = basis, is_density
        self.log_variance = 0.0  # the sum over the pixels of the logarithm of the residual's variance
        count, channels = len(frames), len(frames[0])
        self.folds = min(_FOLDS if math.prod(basis.shape) < _LARGE else _FOLDS_OF_LARGE_FRAMES, count)
        self._fold_of = {int(number): rank % self.folds for rank, number in enumerate(numbers)}
        self._terms: list[tuple[int, int | None]] = [(k, None) for k in range(basis.ndim)]
        self._terms += [(k, k) for k in range(basis.ndim) if is_density]
        if not earlier:
            gains, offsets, weights = np.ones((count, channels)), np.zeros((count, channels)), np.ones(count)
        else:
            gains, offsets = np.array([(o.gain, o.offset) for o in earlier]).swapaxes(0, 1)
            gains = np.maximum(gains, _LEAST_GAIN)
            weights = precisions(earlier)
            gains /= np.average(gains, axis=0, weights=weights)
            offsets -= gains * np.average(offsets, axis=0, weights=weights)
        self._means = np.empty((self.folds, *frames[0].shape), np.float32)
        self._probes, self.weights = np.empty_like(self._means), np.empty_like(frames[0])
        self._filters = np.empty((self.folds, channels, len(self._terms), *basis.shape), np.float32)
        self.mean = np.empty_like(frames[0])
        whitened = [
            self._add_channel(c, [frame[c] for frame in frames], gains[:, c], offsets[:, c], weights)
            for c in range(channels)
        ]
        self.hessian = self._hessian(np.array(whitened))
        # The functions' mean products over the structure: how the empty ground moves does not matter.
        weight = np.abs(np.array(whitened)[:, : basis.ndim]).sum(axis=(0, 1)) + np.float32(1e-20)
        self.gram = basis.gram(weight / weight.sum(), (0, None), (0, None)) * basis.factors[0] ** 2

    def fold(self, number: int) -> int:
        return self._fold_of.get(number, number % self.folds)

    def others(self, number: int) -> np.ndarray:
        """The mean without a frame's own fold, (channels, *shape)."""
        return self._means[self.fold(number)]

    def residual(self, frame: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """A warped frame's residual, which is 0 where unseen, and an `Observation`'s last three fields."""
        residual, fold = np.empty_like(frame), self.fold(number)
        fits = [self._subtract(frame[c], fold, c, residual[c]) for c in range(len(frame))]
        gain, offset, variance = np.transpose(fits)
        return residual, gain, offset, float(variance.mean())

    def observe(self, frame: np.ndarray, number: int) -> Observation:
        residual, gain, offset, variance = self.residual(frame, number)
        gradient = np.zeros((self.basis.ndim, len(self.basis.used)))
        for filters, channel in zip(self._filters[self.fold(number)], residual, strict=True):
            for (component, along), image in zip(self._terms, filters, strict=True):
                gradient[component] += self.basis.project(image * channel, component, along)
        return Observation(gradient, gain, offset, variance)

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each frame's mean product of two displacements, in pixels², from (frames, d, functions)."""
        return np.sum(first[:, :, self.basis.used] @ self.gram * second[:, :, self.basis.used], axis=(1, 2))

    def _subtract(self, image: np.ndarray, fold: int, channel: int, out: np.ndarray) -> tuple[float, ...]:
        """The gain is regressed through the denoised mean, since the mean's own noise would lower it."""
        image, mean, weight = image.ravel(), self._means[fold, channel].ravel(), self.weights[channel].ravel()
        total, *sums = pixels.moments(image, mean, self._probes[fold, channel].ravel(), weight)
        of_image, of_mean, of_probe, with_image, with_mean = np.divide(sums, total or 1)
        spread = with_mean - of_probe * of_mean
        gain = (with_image - of_probe * of_image) / spread if spread > 0 else 1.0
        used = max(gain, _LEAST_GAIN)
        offset = of_image - used * of_mean
        return gain, offset, pixels.subtract(image, used, offset, mean, weight, out.ravel())

    def _add_channel(
        self, c: int, images: list[np.ndarray], gains: np.ndarray, offsets: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Fill in a channel's means, weights and filters, and return the fields of C^(−½)·G."""
        shape, folds, size = self.basis.shape, range(self.folds), images[0].size
        totals, counts = np.zeros((2, self.folds, *shape), np.float32)

        def gather(fold: int) -> None:
            for t in range(fold, len(images), self.folds):
                flat = totals[fold].ravel(), counts[fold].ravel()
                pixels.accumulate(images[t].ravel(), gains[t], offsets[t], weights[t], *flat)

        pixels.each(gather, folds, size)
        total, count = totals.sum(axis=0), counts.sum(axis=0)
        is_shared = np.count_nonzero(counts, axis=0) > 1
        mean = total / np.maximum(count, 1e-20)
        self.mean[c] = mean = filled(mean, is_shared) if is_shared.any() and not is_shared.all() else mean
        for fold in folds:
            rest = count - counts[fold]
            np.divide(total - totals[fold], np.maximum(rest, 1e-20), out=self._means[fold, c])
            np.copyto(self._means[fold, c], mean, where=~is_shared | (rest < 1e-3 * count))
        denoising = wiener_filter(mean, self._means[:, c])

        def denoise(fold: int) -> None:
            self._probes[fold, c] = filtered(self._means[fold, c] - mean.mean(), denoising)

        pixels.each(denoise, folds, size)
        self.weights[c] = is_shared
        root, spectrum = self._noise(c, images, weights, is_shared)
        self.weights[c] = root**2

        def fields(fold: int) -> list[np.ndarray]:
            smooth = self._probes[fold, c]
            slopes = [root * _derivative(smooth, axis) for axis in range(len(shape))]
            return slopes + [root * (smooth + mean.mean())] * (len(self._terms) - len(shape))

        def prepare(fold: int) -> None:
            for term, field in enumerate(fields(fold)):
                self._filters[fold, c, term] = root * filtered(field, 1 / spectrum)

        pixels.each(prepare, folds, size)
        return np.array([filtered(field, spectrum**-0.5) for field in fields(0)])

    def _noise(
        self, c: int, images: list[np.ndarray], weights: np.ndarray, is_shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """D⁻¹ for each pixel, and the spectrum of N."""
        typical = np.sort(np.argsort(-weights, kind="stable")[: max(len(images) // 2, 2)])
        chosen = dict.fromkeys(typical[:: -(-len(typical) // _SPECTRUM_FRAMES)].tolist(), np.empty(0))

        def gather(fold: int) -> ResidualSums:
            sums, residual = ResidualSums.zeros(self.basis.shape), np.empty_like(images[0])
            for t in range(fold, len(images), self.folds):
                self._subtract(images[t], fold, c, residual)
                sums.add(images[t], residual, weights[t])
                if t in chosen:
                    chosen[t] = residual * np.float32(np.sqrt(weights[t]))
            return sums

        sums = reduce(add, pixels.each(gather, range(self.folds), 5 * images[0].size))
        variance, raised = sums.variances(is_shared, float(1e-3 * self.mean[c].std()) ** 2 + 1e-12)
        self.log_variance += float(np.log(variance).sum(dtype=float))
        root, share = pixels.single(is_shared / np.sqrt(raised)), sums.count * is_shared / len(images)
        spectrum = noise_spectrum([root * residual for residual in chosen.values()], float(share.mean()))
        # H is that of a frame that sees every pixel, so those which few frames see must count for little.
        return root * share, spectrum

    def _hessian(self, whitened: np.ndarray) -> np.ndarray:
        """H, (d·functions, d·functions), from the fields (channels, terms, *shape) of C^(−½)·G."""
        ndim, size = self.basis.ndim, len(self.basis.used)
        hessian = np.zeros((ndim, size, ndim, size))
        for i, first in enumerate(self._terms):
            for j, second in enumerate(self._terms[: i + 1]):
                block = self.basis.gram((whitened[:, i] * whitened[:, j]).sum(axis=0), first, second)
                hessian[first[0], :, second[0]] += block
                if j < i:
                    hessian[second[0], :, first[0]] += block.T
        return hessian.reshape(ndim * size, -1)


def precisions(observations: list[Observation], typical: float | None = None) -> np.ndarray:
    """Each frame's weight, from 0 to 1. A frame that is no noisier than a ``typical`` one has 1."""
    variances = np.array([o.variance for o in observations])
    typical = float(np.median(variances)) if typical is None else typical
    is_lit = np.array([o.is_lit for o in observations])
    return np.minimum((typical + 1e-3) / (variances + 1e-3), np.where(is_lit, 1, 1e-6))


def _derivative(image: np.ndarray, axis: int) -> np.ndarray:
    return ndimage.correlate1d(image, np.array([1, -8, 0, 8, -1]) / 12, axis, mode="reflect")
