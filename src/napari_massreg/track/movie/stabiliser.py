"""From a sample of a movie to all that is needed to stabilise any stretch of it."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...assess.doubt import Doubt
from ...core.filling import filled
from ...core.offset import MassScale, mass_scale
from ...errors import InputError
from ...options import Options, binning_factors
from . import pixels
from .artefacts import Artefacts, combed, without
from .checks import NO_BETTER, NOISE, Agreement, FrameChecks
from .correction import Correction, relative_to
from .fit import MovieModel, within
from .learning import Motions
from .score import Score, split_row_score

_SCORING_SHARE = 0.2  # of the time that learning takes
_BANDS = "Bright bands, as from a stimulus, were left out of the fit. They stay in the corrected frame."


@dataclass(frozen=True)
class PreparedFrame:
    pyramid: list[np.ndarray]  # what is fitted
    unseen: np.ndarray | None  # its pixels that are NaN, cropped or a black border
    has_bands: bool


@dataclass(frozen=True)
class FrameFit:
    spline: np.ndarray | None  # None if the frame shows nothing of the reference
    agreement: Agreement
    doubts: tuple[Doubt, ...]
    warnings: tuple[str, ...] = ()
    iterations: int = 0
    last_step: float = 0.0  # RMS pixels
    has_settled: bool = True


class Stabiliser:
    """`learn` fills it in, and it does not change afterwards. ``mask`` lies on the reference."""

    correction: Correction
    score: Score | None
    reference: np.ndarray  # (channels, *shape)

    def __init__(self, spacing: tuple[float, ...], options: Options, mask: np.ndarray | None) -> None:
        self._spacing, self._options, self._mask = spacing, options, mask
        self._checks: FrameChecks | None = None  # a movie that is left unmoved has none
        self._anchor: np.ndarray | None = None
        self._learned: dict[int, tuple[Motions, int]] = {}

    @property
    def error(self) -> float:
        """A typical frame's posterior RMS error, in pixels."""
        return self._model.error

    def learn(self, sample: Mapping[int, np.ndarray], anchor: int | np.ndarray | None) -> Iterator[float]:
        """Learn from frames by their numbers, and yield the progress.

        The reference lies at their mean position, or where the ``anchor`` does: one of them, or an image.
        """
        unrelated = yield from self._fitted(sample)
        if 0 < len(unrelated) <= len(sample) - 2:  # they have drawn the reference towards themselves
            yield from within(self._fitted({n: f for n, f in sample.items() if n not in unrelated}), 1, 1)
        if anchor is not None and self._checks is not None:
            self._set_anchor(*((anchor, sample[anchor]) if isinstance(anchor, int) else (-1, anchor)))
        self.reference = anchor if isinstance(anchor, np.ndarray) else self._mean(sample)

    def _fitted(self, sample: Mapping[int, np.ndarray]) -> Generator[float, None, set[int]]:
        """Fill in the model, the score and the correction. Returns the frames that are unlike all others."""
        options, numbers = self._options, np.array(sorted(sample))
        frames = [sample[number] for number in numbers]
        shape, size = frames[0].shape[1:], frames[0].size
        some = frames[:: -(-len(frames) // 4)]
        self._scales = [
            mass_scale(images, options.offset, options.contrast) for images in zip(*some, strict=True)
        ]
        self._artefacts = Artefacts(pixels.each(self._as_bright, frames, size))
        is_density = None if options.kind == "auto" else options.kind == "density"
        binning = binning_factors(options, len(shape))
        self._model = model = MovieModel(shape, self._spacing, is_density, self._mask, binning)
        pyramids = [each.pyramid for each in pixels.each(self.prepared, frames, size)]
        spacing = np.multiply(self._spacing, model.factors[0]).tolist()
        scoring = split_row_score([each[0] for each in pyramids], numbers, spacing, is_density)
        self.score = yield from within(scoring, 0, _SCORING_SHARE)
        self._checks, self._learned, unrelated = None, {}, set()
        if self.score is None or not (self.score.is_chance or self.score.has_fallen):
            motions = yield from within(model.learn(pyramids, numbers), _SCORING_SHARE, 1)
            self._checks = checks = FrameChecks(model, pyramids, numbers, motions)
            self._learned = {int(number): (motions, t) for t, number in enumerate(numbers)}
            agreements = map(checks.agreement, pyramids, numbers, motions.amplitudes)
            unrelated = {
                int(n) for n, each in zip(numbers, agreements, strict=True) if checks.is_unrelated(each)
            }
        kind, offsets = "density" if model.is_density else "intensity", tuple(s.offset for s in self._scales)
        self.correction = Correction(
            shape, self._spacing, kind, self._artefacts.comb, offsets, options.contrast
        )
        return unrelated

    def prepared(self, frame: np.ndarray, *, is_scanned: bool = True) -> PreparedFrame:
        bright = self._as_bright(frame)
        unseen = self._artefacts.unseen(bright)
        if (is_nan := np.isnan(frame).any(axis=0)).any():
            unseen = is_nan if unseen is None else unseen | is_nan
        bright = without(bright, unseen)
        bands = self._artefacts.bands(bright) if is_scanned else None
        offsets = np.array([scale.offset * (scale.contrast == "bright") for scale in self._scales])
        fitted = self._artefacts.scaled(without(bright, bands), offsets)
        fitted = combed(fitted, self._artefacts.comb * is_scanned)
        return PreparedFrame(self._model.pyramid(fitted), unseen, bands is not None)

    def knows(self, numbers: Sequence[int]) -> bool:
        """Whether these frames are solved already, so that `fit` needs none of their neighbours."""
        return self._checks is None or all(number in self._learned for number in numbers)

    def fit(self, frames: Mapping[int, PreparedFrame], wanted: Sequence[int]) -> list[FrameFit]:
        """The ``wanted`` ones among nearly consecutive frames. The others steady them through time."""
        if (checks := self._checks) is None:
            still = Agreement(None, None, 0.0, 0.0, 0)
            doubt = NOISE if self.score is not None and self.score.is_chance else NO_BETTER
            return [
                FrameFit(spline, still, (doubt,))
                for spline in self._splines(self._model.basis.zeros(len(wanted)))
            ]
        solved = self._learned
        if not self.knows(wanted):
            numbers = sorted(frames)
            motions = self._model.follow([frames[number].pyramid for number in numbers], np.array(numbers))
            solved = {number: (motions, t) for t, number in enumerate(numbers)}
        amplitudes = np.array([motions.amplitudes[t] for motions, t in map(solved.__getitem__, wanted)])
        splines = self._splines(amplitudes)

        def judged(k: int) -> FrameFit:
            frame, (motions, t) = frames[wanted[k]], solved[wanted[k]]
            agreement = checks.agreement(frame.pyramid, wanted[k], amplitudes[k])
            return FrameFit(
                None if checks.is_unrelated(agreement) else splines[k],
                agreement,
                checks.doubts(agreement, motions.precisions[t]),
                (_BANDS,) * frame.has_bands,
                int(motions.iterations[t]),
                float(motions.last_steps[t]),
                bool(motions.last_steps[t] < max(0.3 * max(self._model.factors[0]), self.error)),
            )

        return pixels.each(judged, range(len(wanted)), math.prod(self.correction.shape))

    def _as_bright(self, frame: np.ndarray) -> np.ndarray:
        if self._options.contrast == "bright":
            return frame
        return pixels.single(list(map(MassScale.to_mass, self._scales, frame)))

    def _splines(self, amplitudes: np.ndarray) -> np.ndarray:
        splines = self._model.basis.coefficients(amplitudes)
        if self._anchor is not None:
            splines = relative_to(self._anchor, splines, self.correction.shape)
        return pixels.single(splines)

    def _set_anchor(self, number: int, image: np.ndarray) -> None:
        assert self._checks is not None
        pyramid = self.prepared(image, is_scanned=number >= 0).pyramid
        motions, t = self._learned.get(number) or (self._model.follow([pyramid], np.array([number])), 0)
        if self._checks.is_unrelated(self._checks.agreement(pyramid, number, motions.amplitudes[t])):
            raise InputError("The reference shares no structure with the frames. Choose another, or 'mean'.")
        self._anchor = self._model.basis.coefficients(motions.amplitudes[t])

    def _mean(self, sample: Mapping[int, np.ndarray]) -> np.ndarray:
        """Of the sample's corrected frames, without their bands and borders."""
        frames = [sample[number] for number in self._learned or sample]
        amplitudes = np.array([motions.amplitudes[t] for motions, t in self._learned.values()])
        splines = self._splines(amplitudes if self._learned else self._model.basis.zeros(len(frames)))
        total, count = np.zeros(frames[0].shape), np.zeros(frames[0].shape[1:])

        def corrected(t: int) -> tuple[np.ndarray, np.ndarray]:
            bright = self._as_bright(frames[t])
            frame = without(without(frames[t], self._artefacts.unseen(bright)), self._artefacts.bands(bright))
            unseen = np.isnan(frame).any(axis=0)
            return self.correction.apply(frame, splines[t], unseen if unseen.any() else None)

        for start in range(0, len(frames), 8):
            part = range(start, min(start + 8, len(frames)))
            for image, covered in pixels.each(corrected, part, self.correction.threaded_pixels):
                total += image * covered
                count += covered
        seen = count > 0 if count.any() else None
        return pixels.single([filled(each / np.maximum(count, 1), seen) for each in total])
