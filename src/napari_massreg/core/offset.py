"""How an image's values stand for mass: one rule for every front end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..errors import InputError
from .defects import without_defects
from .noise import is_noise_around_zero

AIR = -1000.0  # in Hounsfield units
_BELOW_ANY_AIR, _PADDING_AT_MOST = -1200.0, -1400.0  # scanners pad with −1500, −2000, −2048, −3024 or less
_LEAST_PADDING, _MOST_STRAYS = 0.001, 0.005  # shares of the pixels
_DARKEST = 1e-3  # of white; the optical density of black has no bound
_WHITE_WIDTH = 0.03


@dataclass(frozen=True)
class MassScale:
    """``offset`` is the value that means no mass. With dark ``contrast``, mass is optical density."""

    offset: float = 0.0
    contrast: str = "bright"

    def to_mass(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values, np.float64)
        if self.contrast == "dark":
            return -np.log(np.maximum(values / self.offset, _DARKEST))
        padded = padding(values) if self.offset > _PADDING_AT_MOST else None
        return values - self.offset if padded is None else np.where(padded, 0.0, values - self.offset)

    def from_mass(self, mass: np.ndarray) -> np.ndarray:
        return self.offset * np.exp(-mass) if self.contrast == "dark" else mass + self.offset

    def above_offset(self, mass: np.ndarray) -> np.ndarray:
        """``from_mass(mass) − offset``, without its rounding."""
        return self.offset * np.expm1(-mass) if self.contrast == "dark" else mass


def mass_scale(
    images: Sequence[np.ndarray], offset: float | None = None, contrast: str = "bright"
) -> MassScale:
    """The scale that the images share. NaN is taken as unseen."""
    if offset is not None:
        return MassScale(float(offset), contrast)
    images = [_without_nan(np.asarray(image, np.float64)) for image in images]
    if contrast == "dark":
        return MassScale(max(map(_white, images)), contrast)
    if min(image.min() for image in images) >= 0:
        return MassScale()
    if any(padding(image) is not None for image in images):
        return MassScale(AIR)
    images = [without_defects(image) for image in images]
    if all(is_noise_around_zero(image) for image in images):
        return MassScale()
    return MassScale(min(float(image.min()) for image in images))


def _without_nan(image: np.ndarray) -> np.ndarray:
    seen = np.isfinite(image)
    return image if seen.all() else np.where(seen, image, np.median(image[seen]) if seen.any() else 0.0)


def padding(image: np.ndarray) -> np.ndarray | None:
    """Where a CT scan is padded: with one value far below air, while nearly nothing else is below air."""
    lowest = np.fmin.reduce(image, axis=None, initial=0)
    if lowest > _PADDING_AT_MOST or np.count_nonzero(flat := image == lowest) < _LEAST_PADDING * image.size:
        return None
    low, rim = image < _BELOW_ANY_AIR, ndimage.maximum_filter(flat, 5)  # resampling blurs the padding's edge
    rest = image.size - np.count_nonzero(rim)
    return low if rest and np.count_nonzero(low & ~rim) <= _MOST_STRAYS * rest else None


def _white(image: np.ndarray) -> float:
    """The brightest common value: the empty ground, whatever its noise."""
    white = float(np.percentile(image, 99, method="lower"))
    if white <= 0:
        raise InputError(
            "With contrast='dark' the ground must be bright, but the image has no value above 0."
        )
    for _ in range(8):
        white = float(np.percentile(image[abs(image - white) <= _WHITE_WIDTH * white], 50, method="lower"))
    return white


def bright_ground(image: np.ndarray) -> float | None:
    """White, if the image shows a dark object on a flat, bright ground that reaches its border."""
    image = _without_nan(np.asarray(image, np.float64))
    if np.percentile(image, 99, method="lower") <= 0 or image.min() < 0:
        return None
    white = _white(image)
    border = np.concatenate([image.take([0, -1], axis).ravel() for axis in range(image.ndim)])
    share = np.mean(abs(border - white) <= 2 * _WHITE_WIDTH * white)
    # Where tissue fills most of the border, white must be a peak of the histogram, not a texture's tail.
    below, at = np.histogram(image, white * (1 + _WHITE_WIDTH * np.array([-3, -1, 1])))[0]
    is_ground = share > 0.5 or (share > 0.25 and at > below)
    darker, brighter = white - np.percentile(image, 0.5), np.percentile(image, 99.5) - white
    return white if is_ground and darker > max(3 * brighter, 2 * _WHITE_WIDTH * white) else None
