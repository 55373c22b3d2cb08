"""What a microscope adds to its frames, and that does not move with the tissue."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from . import pixels

_STUDIED_FRAMES = 32
_LEAST_COMB, _MOST_COMB = 0.2, 12  # pixels
_LARGEST_BORDER = 0.45  # of a frame's pixels; more is the ground around an object
_SEGMENTS = 4  # of a line; a band is bright in all of them, and a cell is not
_BAND_DEVIATIONS = 6.0
_NEARBY_LINES = 9


class Artefacts:
    """A movie's black crop, the offset of its odd lines and its lines' usual brightness, from a sample."""

    def __init__(self, sample: Sequence[np.ndarray]) -> None:
        studied = sample[:: -(-len(sample) // _STUDIED_FRAMES)]
        self._crop = _crop(studied)
        ranges = np.array([[_range(image) for image in frame] for frame in studied])
        low, high = np.median(ranges, axis=0).T.reshape(2, -1, *[1] * (studied[0].ndim - 1))
        span = np.where(high > low, high - low, np.maximum(abs(high), 1))
        # A cosmic ray would otherwise outweigh the whole frame.
        self._least, self._most = np.float32(low - 3 * span), np.float32(high + 3 * span)
        self._low, self._scale = np.float32(low), np.float32(1 / span)
        cropped = [without(frame, self.unseen(frame)) for frame in studied]
        profiles = [self._profiles(frame) for frame in cropped]
        self._usual = [_usual(np.array(each)) for each in zip(*profiles, strict=True)]
        self.comb = _comb([without(frame, self.bands(frame)) for frame in cropped])

    def unseen(self, frame: np.ndarray) -> np.ndarray | None:
        """The pixels of a crop, or of a border that an earlier correction left; None if there are none."""
        border = _border(frame[self._scale.argmin()], self._crop)
        return self._crop if border is None else border if self._crop is None else border | self._crop

    def bands(self, frame: np.ndarray) -> np.ndarray | None:
        """The rows and columns that are far brighter than usual over their whole length, as by a stimulus."""
        found = None
        for axis, profile, (usual, spread) in zip((-2, -1), self._profiles(frame), self._usual, strict=True):
            is_bright = _excess(profile, usual) > _BAND_DEVIATIONS * spread
            if (lines := is_bright.any(axis=0)).any():
                lines = ndimage.binary_dilation(lines, np.ones((1,) * (lines.ndim - 1) + (3,), bool))
                lines = np.broadcast_to(np.expand_dims(lines, -1 if axis == -2 else -2), frame.shape[1:])
                found = lines if found is None else found | lines
        return found

    def scaled(self, frame: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """A frame above each channel's offset, in units of the usual range, without its wildest values."""
        scaled = np.clip(frame, self._least, self._most)
        scaled -= np.float32(offsets).reshape(self._low.shape)
        scaled *= self._scale
        return scaled

    def _profiles(self, frame: np.ndarray) -> list[np.ndarray]:
        """The means of each row's, and each column's, segments: (channels, [planes,] lines, segments)."""
        ones, (rows, columns) = (1,) * (frame.ndim - 3), frame.shape[-2:]
        of_rows = pixels.binned(frame, (*ones, 1, columns // _SEGMENTS))
        of_columns = pixels.binned(frame, (*ones, rows // _SEGMENTS, 1)).swapaxes(-1, -2)
        return [(each - self._low) * self._scale for each in (of_rows, of_columns)]


def without(frame: np.ndarray, pixels: np.ndarray | None) -> np.ndarray:
    return frame if pixels is None else np.where(pixels, np.float32(np.nan), frame)


def combed(frame: np.ndarray, offset: float, *, extend: bool = False) -> np.ndarray:
    """A frame whose odd lines are read ``offset`` pixels further on. Beyond a line is NaN, or its end."""
    if not offset:
        return frame
    columns, out = frame.shape[-1], frame.copy()
    whole, t = int(np.floor(offset)), offset % 1
    weights = (
        np.array([-t * (1 - t) ** 2, 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1)]) / 2
    )
    lines = frame[..., 1::2, :]
    out[..., 1::2, :] = sum(
        float(weight) * lines.take(np.arange(columns) + whole + k, -1, mode="clip")
        for k, weight in enumerate(weights, -1)
        if weight
    )
    if not extend:
        out[..., 1::2, abs(np.arange(columns) + offset - (columns - 1) / 2) > columns / 2] = np.nan
    return out


def _range(image: np.ndarray) -> np.ndarray:
    values = image.ravel()[:: image.size // 50_000 | 1]
    values = values[~np.isnan(values)]
    if not values.size:
        return np.zeros(2)
    low, high = np.percentile(values, (0.1, 99.9))
    return np.array([low, high if high > low else values.max()])


def _commonest_at_edge(image: np.ndarray) -> float | None:
    """The value that fills a good part of an image's outermost pixels, if there is one."""
    edge = np.concatenate([image.take([0, -1], axis).ravel() for axis in (-2, -1)])
    values, counts = np.unique(edge[~np.isnan(edge)], return_counts=True)
    return values[counts.argmax()] if counts.size and counts.max() >= 0.1 * edge.size else None


def _crop(frames: Sequence[np.ndarray]) -> np.ndarray | None:
    """Where all frames hold the edge's one value, if their content is cut off there and does not fade."""
    if (fill := _commonest_at_edge(frames[0].sum(axis=0))) is None:
        return None
    filled = np.mean([frame.sum(axis=0) == fill for frame in frames], axis=0)
    box = np.ones((1,) * (filled.ndim - 2) + (3, 3), bool)
    crop = ndimage.binary_dilation(ndimage.binary_erosion(filled == 1, box, border_value=1), box)
    wider = ndimage.binary_dilation(crop, box)
    if not crop.any() or wider.all() or 1 - filled[wider & ~crop].mean() < 0.7 * (1 - filled[~wider].mean()):
        return None
    return wider


def _border(image: np.ndarray, crop: np.ndarray | None) -> np.ndarray | None:
    """The pixels of one value that reach in from the edge, and end at once in tissue."""
    if (fill := _commonest_at_edge(image)) is None:
        return None
    is_fill = image == fill
    if is_fill[tuple(slice(n // 4, n - n // 4) for n in image.shape)].mean() < 0.01:
        border = is_fill if crop is None else is_fill & ~crop
    elif not any(is_fill.take(end, axis).all() for axis in range(image.ndim) for end in (0, -1)):
        return None
    else:  # so few photons that the value is an ordinary one, unless it fills whole lines
        border = np.zeros(image.shape, bool)
        for axis in range(image.ndim):
            is_flat = is_fill.all(axis=tuple(k for k in range(image.ndim) if k != axis))
            outer = np.logical_and.accumulate(is_flat) | np.logical_and.accumulate(is_flat[::-1])[::-1]
            np.moveaxis(border, axis, 0)[outer] = True
    if not 0 < border.mean() < _LARGEST_BORDER:
        return None
    wider = ndimage.maximum_filter(border, (1,) * (image.ndim - 2) + (3, 3))
    rim = (ndimage.maximum_filter(wider, 3) if image.ndim == 3 else wider) & ~border
    rim, inside = (np.abs(image[each & ~np.isnan(image)] - fill) for each in (rim, ~wider))
    is_cut = rim.size and inside.size and rim.mean() > 0.4 * inside.mean() and inside.min() < inside.max()
    return wider if is_cut else None


def _median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, without NaN."""
    ordered, count = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)
    return np.take_along_axis(ordered, np.maximum(count - 1, 0)[None] // 2, 0)[0]


def _usual(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The brightest that each segment is when lines nearby move there, and each channel's spread about it."""
    median = _median(profiles)
    deviations = np.moveaxis(abs(profiles - median), 1, -1).reshape(-1, len(median))
    spread = np.nan_to_num(1.5 * _median(deviations)) + 0.005
    usual = ndimage.maximum_filter1d(np.nan_to_num(median, nan=np.inf), _NEARBY_LINES, -2)
    return np.where(np.isfinite(usual), usual, np.nan), spread.reshape(-1, *[1] * (median.ndim - 2))


def _excess(profile: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """How far each line's dimmest segment lies above the usual, allowing for a flash of the whole frame."""
    ratios = (profile / np.maximum(usual, 0.02)).reshape(len(profile), -1).T
    ordered, count = np.sort(ratios, axis=0), np.count_nonzero(~np.isnan(ratios), axis=0)
    gain = np.fmax(np.take_along_axis(ordered, count[None] // 3, 0)[0], 1)
    excess = profile - gain.reshape(-1, *[1] * (profile.ndim - 1)) * usual
    is_long = np.count_nonzero(~np.isnan(excess), axis=-1) > 1
    return np.where(is_long, np.fmin.reduce(excess, axis=-1), 0)


def _comb(frames: list[np.ndarray]) -> float:
    """How far the odd lines lie from the even ones, as after scanning in both directions.

    Each line is correlated with the next. Slanted structure shifts that peak alike for even and odd lines,
    and the scan shifts it in opposite directions.
    """
    columns = frames[0].shape[-1]
    reach, size = min(_MOST_COMB, columns // 6), fft.next_fast_len(columns + _MOST_COMB, real=True)
    if reach < 3 or frames[0].shape[-2] < 8:
        return 0.0
    spectra = []
    for frame in frames:
        slopes = np.nan_to_num(np.diff(frame, axis=-1))
        slopes /= np.abs(slopes).max(axis=tuple(range(1, frame.ndim)), keepdims=True) + 1e-30
        lines = fft.rfft(slopes, size)
        products = (lines[..., 1:, :] * lines[..., :-1, :].conj()).swapaxes(0, -2)
        spectra.append([products[first::2].reshape(-1, size // 2 + 1).sum(axis=0) for first in (0, 1)])
    frequencies, lags = 2 * np.pi * fft.rfftfreq(size), np.arange(-20 * reach, 20 * reach + 1) / 20
    waves = np.exp(1j * frequencies[:, None] * lags - frequencies[:, None] ** 2)

    def offset(part: np.ndarray) -> float:
        down, up = lags[(part.sum(axis=0) @ waves).real.argmax(axis=1)]
        return float(down - up) / 2

    groups = min(len(frames), 6)
    found, parts = offset(np.array(spectra)), [offset(np.array(spectra[k::groups])) for k in range(groups)]
    error = np.sqrt(np.mean(np.subtract(parts, found) ** 2) / max(groups - 1, 1))
    if abs(found) < max(_LEAST_COMB, 5 * error):
        return 0.0
    return float(round(found)) if abs(found - round(found)) < 0.08 else round(found, 2)
