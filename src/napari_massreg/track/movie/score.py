"""A score for a stabilised movie that noise cannot earn: fit the even rows, and judge by the odd ones."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from . import pixels
from .basis import SampledBasis
from .fit import MovieModel

_MOST_FRAMES, _MOST_PIXELS, _RUN = 32, 7_000_000, 8
_LEAST_ROWS = 8
_MARGIN = 12  # pixels, or a tenth of an axis if that is less
_CHANCE = 5.0  # standard deviations


@dataclass(frozen=True)
class Score:
    """The mean correlation of a frame's odd rows, blurred by a pixel, with the sum of the other frames'."""

    before: float
    after: float
    chance: float  # what frames of white noise stay below

    @property
    def is_chance(self) -> bool:
        return max(self.before, self.after) < self.chance

    @property
    def has_fallen(self) -> bool:
        return self.after < self.before - max(0.01, self.chance / 5)


def split_row_score(
    frames: list[np.ndarray], numbers: np.ndarray, spacing: Sequence[float], is_density: bool | None
) -> Generator[float, None, Score | None]:
    """Of a few stretches of a sample; None if they have too few rows. Yields the progress."""
    rows = frames[0].shape[-2] // 2 * 2
    if rows < _LEAST_ROWS:
        return None
    count = min(len(frames), _MOST_FRAMES, max(_MOST_PIXELS // frames[0].size, _RUN))
    starts = np.linspace(0, len(frames) - _RUN, count // _RUN, dtype=int)
    chosen = np.arange(count) if count == len(frames) else (starts[:, None] + np.arange(_RUN)).ravel()
    even, odd = ([np.ascontiguousarray(frames[t][..., first:rows:2, :]) for t in chosen] for first in (0, 1))
    shape = even[0].shape[1:]
    model = MovieModel(shape, (*spacing[:-2], 2 * spacing[-2], spacing[-1]), is_density)
    motions = yield from model.learn([model.pyramid(frame) for frame in even], numbers[chosen], roughly=True)
    basis = SampledBasis(model.basis, (1,) * len(shape))
    # Blurred first, a frame is not smoothed any further by the warp.
    blurred = pixels.each(_blurred, odd, odd[0].size)
    moved = [
        pixels.warped_sharply(f, basis.displacement(u))
        for f, u in zip(blurred, motions.amplitudes, strict=True)
    ]
    inner = (slice(None), *(slice(m, n - m) for n in shape for m in [min(_MARGIN, n // 10)]))
    before, after = (_agreement([frame[inner] for frame in each]) for each in (blurred, moved))
    independent = moved[0][inner].size / (4 * math.pi)
    return Score(before, after, min(_CHANCE / math.sqrt(independent * len(chosen) / 2), 0.5))


def _blurred(frame: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(frame)
    if seen.all():
        return ndimage.gaussian_filter(frame, 1, axes=(-2, -1))
    total, share = (
        ndimage.gaussian_filter(each, 1, axes=(-2, -1)) for each in (np.nan_to_num(frame), np.float32(seen))
    )
    return np.where(seen, total / np.maximum(share, 1e-6), np.float32(np.nan))


def _agreement(frames: list[np.ndarray]) -> float:
    """The mean over the frames of the correlation with the others' mean, in the channel that is best."""
    scores = []
    for images in zip(*frames, strict=True):
        total = np.nansum(images, axis=0)
        count = np.count_nonzero(~np.isnan(images), axis=0)
        found = []
        for image in images:
            both = ~np.isnan(image) & (count > 1)
            if both.any():
                own = np.float64(image[both])
                own, others = (each - each.mean() for each in (own, (total[both] - own) / (count[both] - 1)))
                found.append(own @ others / (np.linalg.norm(own) * np.linalg.norm(others) + 1e-30))
        scores.append(np.mean(found) if found else 0.0)
    return float(max(scores))
