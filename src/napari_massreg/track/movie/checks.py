"""How well each frame agrees with the reference, and the reasons to doubt its motion."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ...assess.doubt import Doubt
from ...core.structure import correlation
from .fit import MovieModel
from .learning import Motions
from .template import Template

_MOST_PIXELS = {2: 20_000, 3: 150_000}  # of the level on which frames are compared
_LAG = 2  # rows; the warp mixes the noise of neighbouring ones only
_UNCERTAIN = 0.37  # pixels
_UNEXPLAINED = 0.25, 0.5  # the bound where a typical frame leaves nothing, and where it leaves much
_SECOND_PATTERN = 4.5  # standard deviations
_TYPICAL_FRAMES, _PAIRS, _REACH = 24, 8, 6

NOISE = Doubt.from_parts(
    "noise",
    "The frames share no structure that stands out from their noise, so they were not moved.",
    "Check the channel, or average several frames into one.",
)
NO_BETTER = Doubt.from_parts(
    "no better",
    "The motion that was found made the frames agree less, so they were not moved. They seem to change in "
    "another way than by moving.",
    "A channel that does not change helps, and so does a mask without the parts that change.",
)
TWO_LAYERS = Doubt.from_parts(
    "layers",
    "After the correction, a pattern still moves from frame to frame. The fit may have followed something "
    "that is fixed to the microscope, such as a vignette or dust.",
    "Divide the frames by a flat field, or mask what does not move.",
)
UNLIKE = Doubt.from_parts(
    "unlike",
    "This frame still differs much from the reference, so its motion may be wrong.",
    "Look for a change of focus, or for parts that light up; a channel that does not change helps.",
)
FOLDS = Doubt.from_parts("folds", "The map folds, which real tissue does not.", "Mask the parts that change.")


@dataclass(frozen=True)
class Agreement:
    """One frame beside the mean of the others. Sums of products of rows two apart are free of white noise."""

    mismatch_before: float | None  # ‖difference‖ / ‖reference‖, without the noise
    mismatch_after: float | None
    unexplained: float  # the difference's detail over the reference's, in squares; less what noise may give
    likeness: float  # the correlation of the two details, in standard deviations of chance
    folded_cells: int


class FrameChecks:
    """Made from a model, and the pyramids, numbers and motions of the frames that it has learned from."""

    def __init__(
        self, model: MovieModel, frames: list[list[np.ndarray]], numbers: np.ndarray, motions: Motions
    ) -> None:
        self._model = model
        small = [image[0].size <= _MOST_PIXELS[image.ndim - 1] for image in frames[0]]
        self._level = small.index(True) if any(small) else len(small) - 1
        self._basis = model.sampled(self._level)
        warped = [self._warped(*each) for each in zip(frames, motions.amplitudes, strict=True)]
        self._template = Template(self._basis, warped, numbers, motions.observations, False)
        self._details = [
            self._detail(self._template.others(number)) for number in numbers[: self._template.folds]
        ]
        some = range(0, len(frames), -(-len(frames) // _TYPICAL_FRAMES))
        typical = [self.agreement(frames[t], numbers[t], motions.amplitudes[t]) for t in some]
        self._likeness = float(np.median([each.likeness for each in typical]))
        self._unexplained = float(np.median([each.unexplained for each in typical]))
        residuals = [self._detail(self._template.residual(warped[t], numbers[t])[0]) for t in some]
        # Frames without noise leave only the faint errors of interpolation, which do move.
        self._has_layers = bool(np.mean(np.square(residuals)) > 0.03) and _still_moves(residuals)

    def agreement(self, frame: list[np.ndarray], number: int, motion: np.ndarray) -> Agreement:
        template, warped = self._template, self._warped(frame, motion)
        residual, gain, offset, _ = template.residual(warped, number)
        gain, offset = (np.float32(each).reshape(-1, *[1] * self._basis.ndim) for each in (gain, offset))
        fitted = gain * template.others(number) + offset
        size = _lagged(fitted) + 1e-30
        differences = (image - fitted for image in (frame[self._level], warped))
        before, after = (math.sqrt(max(_lagged(np.where(d == d, d, 0)), 0) / size) for d in differences)
        reference, left = self._details[template.fold(number)] * ~np.isnan(warped), self._detail(residual)
        own, chance = left + reference, 2 / math.sqrt(left.size)  # the warp leaves a quarter as many values
        structure = max(_lagged(reference), 0.1 * float(np.vdot(reference, reference)), 1e-30)
        unexplained = (_lagged(left) - 3 * chance * np.vdot(left, left)) / structure
        likeness = correlation(own, reference) / chance
        folded = np.count_nonzero(self._basis.jacobian(motion) <= 0) * math.prod(self._basis.factors)
        return Agreement(before, after, float(unexplained), float(likeness), int(folded))

    def is_unrelated(self, agreement: Agreement) -> bool:
        """Whether the frame shows nothing of the reference, though a typical one clearly does."""
        return agreement.likeness < min(4.0, 0.2 * self._likeness) and self._likeness > 8

    def doubts(self, agreement: Agreement, precision: float) -> tuple[Doubt, ...]:
        doubts = [TWO_LAYERS] * self._has_layers + [FOLDS] * bool(agreement.folded_cells)
        if agreement.unexplained > min(_UNEXPLAINED[1], _UNEXPLAINED[0] + 3 * max(self._unexplained, 0)):
            doubts.append(UNLIKE)
        if (error := self._model.error / math.sqrt(max(precision, 1e-2))) > _UNCERTAIN:
            finding = (
                f"The frame shows too little to fix its motion, which is uncertain by about {error:.1f} px."
            )
            doubts.append(
                Doubt.from_parts("uncertain", finding, "A brighter channel, or more frames, would help.")
            )
        return tuple(doubts)

    def _warped(self, frame: list[np.ndarray], motion: np.ndarray) -> np.ndarray:
        return self._basis.warped(frame[self._level], motion, bool(self._model.is_density))

    def _detail(self, image: np.ndarray) -> np.ndarray:
        """Without its shading, and in units of each pixel's noise."""
        shading = ndimage.uniform_filter(image, 11, axes=(-2, -1))
        return (image - shading) * np.sqrt(self._template.weights)


def _lagged(image: np.ndarray) -> float:
    return float(np.sum(image[..., _LAG:, :] * image[..., :-_LAG, :]))


def _still_moves(residuals: list[np.ndarray]) -> bool:
    """Whether many pairs of residuals show one pattern in two places.

    Only the odd part of their cross-correlation counts. Cells that flash in place, and small errors of the
    motion, give an even one.
    """
    shape, half = residuals[0].shape[1:], len(residuals) // 2
    size = [fft.next_fast_len(n + _REACH, real=True) for n in shape]
    near = np.ix_(*[np.arange(-min(_REACH, n // 4), min(_REACH, n // 4) + 1) for n in shape])
    far = np.ix_(*[np.arange(-(n // 2), n // 2) for n in shape])
    heights = []
    for t in range(0, half, -(-half // _PAIRS)):
        pair = [ndimage.gaussian_filter(residuals[k], 1, axes=(-2, -1)) for k in (t, t + half)]
        first, second = (fft.rfftn(each, size) for each in pair)
        odd = fft.irfftn(1j * (first * second.conj()).sum(axis=0).imag, size)
        heights.append(odd[near].max() / (odd[far].std() + 1e-30))
    return bool(np.percentile(heights, 70) > _SECOND_PATTERN)
