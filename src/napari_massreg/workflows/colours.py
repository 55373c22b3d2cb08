"""The colours of the viewer and of the page, as plain data.

Blue and orange stay apart for colour-blind readers, and folds alone are magenta.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

FOLD = "#ff00ff"
GRID = "#35d0ba"
ARROWS = "#ffe14d"
BLUE = "#4292c6"
ORANGE = "#e08214"

LEAST_RANGE = 0.05  # of a ratio or a strain; rounding noise should not fill the colour scale
STRAIN_ENDS = ("compression", "expansion")

_STOPS = 33
_DIVERGING = {
    0.0: (0.45, 0.8, 1),
    0.25: (0.1, 0.45, 1),
    0.499: (0.1, 0.45, 1),
    0.501: (1, 0.5, 0),
    0.75: (1, 0.5, 0),
    1.0: (1, 0.8, 0.4),
}
_RISING = {  # the upper part of Matplotlib's "plasma"
    0.0: (0.338, 0.006, 0.643),
    0.2: (0.590, 0.073, 0.630),
    0.4: (0.787, 0.267, 0.480),
    0.6: (0.923, 0.463, 0.333),
    0.8: (0.993, 0.699, 0.186),
    1.0: (0.940, 0.975, 0.131),
}
_MOST_OPACITY = 0.85
_OPAQUE_FROM = 0.625  # of the way from no change to the scale's end
_OPAQUE_DEPTH = 0.2  # the share of a volume's side through which the scale's ends hide what is behind
_PERCENTILE = 99.5  # a few extreme pixels do not wash out the rest
_HOT_SHARE = 5e-4  # of the pixels; fewer outliers than this are taken as hot pixels
_MOST_SAMPLES = 2**18
_NOISE_MULTIPLE = 6.0  # with the difference at 6 standard deviations, noise has a mean opacity of 6%
_NORMAL_MEDIAN = 0.6745  # of |x|, for a standard normal x


@dataclass(frozen=True)
class MapScale:
    """What a map's colours mean. The map is clear where nothing happens, so that the image shows through."""

    title: str
    ends: tuple[str, str] = ("", "")  # words for the two ends of a diverging scale
    diverging: bool = True
    octaves: bool = False  # the map holds log₂ of what the scale says
    folds: bool = False  # NaN marks a fold
    meaning: str = ""
    noisy: bool = False  # small values are noise, so the opacity rises with the square of the value

    def labels(self, limits: Sequence[float]) -> tuple[str, str, str]:
        """For the two ends and the middle of a colour bar, with the digits that tell them apart."""
        values = np.linspace(limits[0], limits[1], 3)
        values[abs(values) < 1e-9 * abs(values).max()] = 0
        values = 2**values if self.octaves else values
        digits = 2 + (np.ptp(values) < abs(values).max() / 2)
        low, middle, high = (f"{float(f'{value:.{digits}g}'):g}" for value in values)
        return f"{low} {self.ends[0]}".strip(), middle, f"{self.ends[1]} {high}".strip()

    def rgba(self, side: int | None = None) -> np.ndarray:
        """The colours at equal steps from the low end to the high end, of shape (33, 4), from 0 to 1.

        With ``side``, they are for the rendering of a volume that many voxels across, where they add up.
        """
        positions, stops = np.linspace(0, 1, _STOPS), _DIVERGING if self.diverging else _RISING
        channels = [np.interp(positions, list(stops), each) for each in zip(*stops.values(), strict=True)]
        strength = np.abs(2 * positions - 1) if self.diverging else positions
        if side is None:
            opacity = _MOST_OPACITY * np.minimum(strength / _OPAQUE_FROM, 1) ** (2 if self.noisy else 1)
        else:
            opacity = np.minimum(2 * strength ** (4 if self.noisy else 2) / (_OPAQUE_DEPTH * side), 1)
        return np.stack([*channels, opacity], axis=1)


DIFFERENCE = MapScale("Difference: warped template minus reference", ("darker", "brighter"), noisy=True)
JACOBIAN = MapScale(
    "Volume ratio, from reference to template",
    STRAIN_ENDS,
    octaves=True,
    folds=True,
    meaning="The layer holds log₂: a negative value is compression, not a fold.",
)


UNCERTAINTY_MEANING = "How far the motion may be off, because of noise, missing texture or a wrong match."


def uncertainty_scale(unit: str) -> MapScale:
    return MapScale(f"Uncertainty of the motion, in {unit}", diverging=False, meaning=UNCERTAINTY_MEANING)


def reach(values: np.ndarray, least: float) -> float:
    """How far from 0 the colour scale of these values goes. It is at least ``least``."""
    sample = np.abs(_finite_sample(values))
    return max(float(np.percentile(sample, _PERCENTILE) or sample.max()) if sample.size else 1.0, least)


def display_range(image: np.ndarray) -> tuple[float, float]:
    """The values to show as black and as white. Hot pixels do not count, but sparse spots do."""
    sample = _finite_sample(image)
    if not sample.size:
        return 0.0, 1.0
    low, middle, high = np.percentile(sample, [100 - _PERCENTILE, 50, _PERCENTILE])
    # In an image of a few spots the percentile lies in the background, so look at the spots alone.
    if (spots := sample[sample > middle + 4 * (high - middle)]).size > _HOT_SHARE * sample.size:
        high = np.median(spots)
    if high <= low:
        low, high = sample.min(), sample.max()
    return float(low), float(high if high > low else low + (abs(low) or 1.0))


def difference_limit(reference: np.ndarray, difference: np.ndarray | None = None) -> float:
    """The end of the difference's symmetric colour scale, in the image's own values.

    It is half the reference's contrast, so that a good match looks clear and a misplaced edge does not. On
    noisy images it is six standard deviations of the noise instead. The noise is measured from pixel to
    pixel, so a poor match does not widen the scale. Without ``difference``, an array of the reference's
    shape, the template is taken to be as noisy as the reference.
    """
    low, high = display_range(reference)
    level = _filtered(reference, np.ones(3) / 3)
    seen = np.isfinite(level)
    bright = seen & (level >= level[seen].mean()) if seen.any() else seen  # where shot noise is greatest
    noise = np.sqrt(2) * _noise(reference, bright)
    if difference is not None:
        noise = max(noise, _noise(difference, bright))
    return float(max((high - low) / 2, _NOISE_MULTIPLE * noise))


def _noise(image: np.ndarray, where: np.ndarray) -> float:
    """The standard deviation of white noise, from second differences, which drop most structure."""
    roughness = np.abs(_filtered(image, np.array([1, -2, 1]) / np.sqrt(6)))[where]
    roughness = roughness[np.isfinite(roughness)]
    return float(np.median(roughness)) / _NORMAL_MEDIAN if roughness.size else 0.0


def _filtered(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Three weights applied along every axis in turn, on a lattice of about `_MOST_SAMPLES` pixels."""
    image = np.asarray(image)
    step = int(np.ceil((image.size / _MOST_SAMPLES) ** (1 / image.ndim)))
    for axis in np.flatnonzero(np.greater(image.shape, 2)):
        lines = np.moveaxis(image, axis, 0)
        parts = [weight * lines[k : len(lines) - 2 + k : step] for k, weight in enumerate(weights)]
        image = np.moveaxis(parts[0] + parts[1] + parts[2], 0, axis)
    return image


def _finite_sample(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    step = max(int((values.size / _MOST_SAMPLES) ** (1 / values.ndim)), 1)
    sample = values[(slice(None, None, step),) * values.ndim].astype(np.float64).ravel()
    return sample[np.isfinite(sample)]
