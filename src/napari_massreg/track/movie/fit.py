"""Learn a movie's reference and smoothness from a sample of its frames, and follow all frames with them."""

import math
from collections.abc import Generator, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from . import pixels
from .basis import MotionBasis, SampledBasis
from .learning import MOST_STEPS, Motions, MovieLevel, data, learn_level
from .shifts import ShiftSearch
from .template import Observation, precisions

Outcome = TypeVar("Outcome")

_MOST_PIXELS = 2_100_000  # of the finest level; larger frames are solved binned
_COARSEST, _SHORTEST_AXIS = {2: 32, 3: 20}, 12  # pixels along a level's longest axis, and along a halved one
_SEARCH_PIXELS = {2: 20_000, 3: 120_000}
_COARSE_FUNCTIONS = 110
_SETTLED = 0.03  # a level's pixels: the RMS step at which it ends; a third of that on the finest
_LINEAR, _LINEAR_SHARE = (
    0.1,
    0.5,
)  # a step below so many pixels, or this share of the error, needs no new warp


def level_factors(
    shape: Sequence[int], spacing: Sequence[float], binning: Sequence[int] | int = 1
) -> list[tuple[int, ...]]:
    """How each level is binned, from the finest on. An axis of large pixels waits for the others."""
    factors, levels = np.ones(len(shape), int) * binning, []
    while True:
        size, step = np.floor_divide(shape, factors), factors * spacing
        if math.prod(size) <= _MOST_PIXELS:
            levels.append(tuple(factors.tolist()))
        can_halve = size >= 2 * _SHORTEST_AXIS
        if not can_halve.any() or (levels and size.max() < 2 * _COARSEST[len(shape)]):
            return levels
        factors = factors * np.where(can_halve & (step < 1.5 * step[can_halve].min()), 2, 1)


class MovieModel:
    """A movie's reference and smoothness. `learn` fills it in, and it does not change afterwards.

    ``is_density`` says whether compression brightens; None leaves that to the frames.
    """

    def __init__(
        self,
        shape: Sequence[int],
        spacing: Sequence[float],
        is_density: bool | None,
        mask: np.ndarray | None = None,
        binning: Sequence[int] | int = 1,
    ) -> None:
        self.basis, self.is_density = MotionBasis(shape, spacing), is_density
        self.factors = level_factors(shape, spacing, binning)
        small = [math.prod(shape) <= _SEARCH_PIXELS[len(shape)] * math.prod(f) for f in self.factors]
        self._search_level = small.index(True) if any(small) else len(small) - 1
        self._search = ShiftSearch(shape, self.factors[self._search_level])
        self.levels: list[MovieLevel] = []  # from the finest on
        marks = [] if mask is None else self.pyramid(np.where(mask, np.float32(0), np.float32(np.nan))[None])
        self._marks = dict(enumerate(marks))  # on each level: NaN where the reference does not count

    @property
    def error(self) -> float:
        """A typical frame's RMS error in pixels, as far as noise causes it."""
        return self.levels[0].error if self.levels else math.nan

    def pyramid(self, frame: np.ndarray) -> list[np.ndarray]:
        """A frame on each level."""
        levels = [pixels.binned(frame, self.factors[0])]
        for finer, coarser in pairwise(self.factors):
            levels.append(pixels.binned(levels[-1], np.floor_divide(coarser, finer).tolist()))
        return levels

    def sampled(self, level: int, most: int | None = None) -> SampledBasis:
        return SampledBasis(self.basis, self.factors[level], most, self._marks.get(level))

    def learn(
        self, frames: list[list[np.ndarray]], numbers: np.ndarray, *, roughly: bool = False
    ) -> Generator[float, None, Motions]:
        """Solve the pyramids of the frames with these rising numbers together. Yields the progress.

        ``roughly`` keeps to the longer waves, which is quicker.
        """
        amplitudes, count = self.basis.zeros(len(frames)), len(frames)
        amplitudes[:, :, 0] = self._search.learn(self._spectra(frames), numbers)
        motions, prior = Motions(amplitudes, [], np.ones(count), np.zeros(count), np.zeros(count, int)), None
        for level in reversed(range(len(self.factors))):
            basis = self.sampled(level, _COARSE_FUNCTIONS if level or roughly else None)
            settled = _SETTLED * max(basis.factors) / (1 if level or roughly else 3)
            fit = partial(learn_level, basis, [frame[level] for frame in frames], numbers, (motions, prior))
            share = 0.5 ** (level + 1)
            found, motions, brightens = yield from within(
                fit(bool(self.is_density), settled), share, 2 * share
            )
            if brightens and self.is_density is None:
                as_density = yield from within(fit(True, settled), 2 * share, 2 * share)
                if as_density[0].cost < found.cost:
                    (found, motions, _), self.is_density = as_density, True
            self.levels.insert(0, found)
            prior = found.prior
        return motions

    def follow(self, frames: list[list[np.ndarray]], numbers: np.ndarray) -> Motions:
        """The motions of nearly consecutive frames, which need not have been in the sample."""
        amplitudes, count = self.basis.zeros(len(frames)), len(frames)
        amplitudes[:, :, 0] = self._search.find(self._spectra(frames), numbers)
        motions = Motions(amplitudes, [], np.ones(count), np.zeros(count), np.zeros(count, int))
        for level in reversed(range(len(self.levels))):
            motions = _followed(self.levels[level], [frame[level] for frame in frames], numbers, motions)
        return motions

    def _spectra(self, frames: list[list[np.ndarray]]) -> list[np.ndarray]:
        marks = self._marks.get(self._search_level)
        images = [frame[self._search_level] + (0 if marks is None else marks) for frame in frames]
        return pixels.each(self._search.spectrum, images, 5 * images[0].size)


def _followed(level: MovieLevel, images: list[np.ndarray], numbers: np.ndarray, start: Motions) -> Motions:
    """Gauss-Newton steps against a fixed template. Only a frame that moves enough is warped again."""
    template, amplitudes, iterations = level.template, start.amplitudes, start.iterations.copy()
    linear = max(_LINEAR * max(template.basis.factors), _LINEAR_SHARE * level.error)
    observed_at, stale = amplitudes.copy(), list(range(len(images)))
    seen: dict[int, Observation] = {}

    def observe(t: int) -> Observation:
        return template.observe(
            template.basis.warped(images[t], observed_at[t], template.is_density), numbers[t]
        )

    for step in range(MOST_STEPS):
        stale.sort(key=lambda t: template.fold(numbers[t]))  # a fold's images then stay in the cache
        # Late steps are shortened, since a frame that needs them is likely to swing.
        observed_at[stale] += (amplitudes - observed_at)[stale] * (1 if step < 3 else 0.6)
        iterations[stale] += 1
        seen.update(zip(stale, pixels.each(observe, stale, images[0].size), strict=True))
        ordered = [seen[t] for t in range(len(images))]
        weights = precisions(ordered, level.variance)
        amplitudes = level.solved(data(template, ordered, observed_at), weights, numbers)
        steps = np.sqrt(template.products(amplitudes - observed_at, amplitudes - observed_at).clip(0))
        if not (stale := np.flatnonzero((steps > linear) & [each.is_lit for each in ordered]).tolist()):
            break
    return Motions(amplitudes, ordered, weights, steps, iterations)


def within(
    steps: Generator[float, None, Outcome], start: float, stop: float
) -> Generator[float, None, Outcome]:
    """A part's progress from 0 to 1 as that of the whole, and then the part's result."""
    while True:
        try:
            yield start + (stop - start) * next(steps)
        except StopIteration as end:
            return end.value
