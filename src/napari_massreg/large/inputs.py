"""Read the user's images window by window, as masses. One pass over them finds what their values mean."""

import zlib
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..core.channels import split
from ..core.checks import MASK_NAMES, real_array, without_axis
from ..core.defects import pair_without_defects
from ..core.filling import filled
from ..core.lazy import read_window
from ..core.offset import AIR, MassScale, mass_scale, padding
from ..core.window import Window, tile_shape
from ..errors import InputError
from ..options import Options
from .folder import Outcome
from .multiscale import tile_of
from .work import Work

_SAMPLE_PIXELS = 2**20
_BELOW_AIR = AIR - 200  # in a scan that is padded, all that is lower is padding


@dataclass(frozen=True, eq=False)
class Input:
    """One image with its mask, as the user gave them. `surveyed` sets the fields that have defaults."""

    name: str
    image: Any
    mask: Any
    axis: int | None  # of the channels
    scales: tuple[MassScale, ...] = ()  # for each channel
    units: tuple[float, ...] = ()  # of mass, for each channel: about its peak, so that no sum overflows
    is_padded: bool = False
    is_partial: bool = False  # some pixels do not count
    other: "Input | None" = None  # if this image has defects: they show best on the same pixels of both

    @property
    def shape(self) -> tuple[int, ...]:
        return without_axis(self.image.shape, self.axis)

    @property
    def channels(self) -> int:
        return 1 if self.axis is None else int(self.image.shape[self.axis])

    @property
    def has_defects(self) -> bool:
        return self.other is not None

    def _part(self, array: Any, window: Window, name: str) -> np.ndarray:
        index, axis = list(window.slices), self.axis if len(array.shape) > len(self.shape) else None
        if axis is not None:
            index.insert(axis, slice(None))
        return split(real_array(read_window(array, tuple(index)), name), axis)

    def values(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """A copy of the values, of shape (channels, *window.shape), and the pixels that count."""
        with np.errstate(over="ignore"):
            values = np.array(self._part(self.image, window, self.name), np.float64, order="C")
        seen = np.ones(window.shape, bool)
        if self.mask is not None:
            marks = self._part(self.mask, window, MASK_NAMES[self.name])
            seen &= ((marks != 0) & (marks == marks)).all(axis=0)
        if getattr(self.image, "nan_is_unseen", False):
            seen &= np.isfinite(values).all(axis=0)
        if self.is_padded:
            seen &= (values >= _BELOW_AIR).all(axis=0)
        return values, seen

    def read(self, window: Window, keeps_defects: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """The mass in ``units``, which is 0 where a pixel does not count; and which do, unless all do."""
        values, seen = self.values(window)
        if self.other and not keeps_defects:
            both = [(values, seen), self.other.values(window)]
            is_second = self.name == "template"
            values = _mended(both[::-1] if is_second else both)[int(is_second)]
        masses = self.to_mass(values if seen.all() else np.where(seen, values, self._offsets()))
        return masses, None if seen.all() else seen.astype(np.float64)

    def _offsets(self) -> np.ndarray:
        return np.reshape([scale.offset for scale in self.scales], (-1, *[1] * len(self.shape)))

    def to_mass(self, values: np.ndarray) -> np.ndarray:
        """Values of shape (channels, ...) as masses, in place. Padding is judged once, not in each window."""
        for each, scale, unit in zip(values, self.scales, self.units, strict=True):
            each[...] = (scale.to_mass(each) if scale.contrast == "dark" else each - scale.offset) / unit
        return values

    def from_mass(self, masses: np.ndarray) -> np.ndarray:
        parts = zip(masses, self.scales, self.units, strict=True)
        return np.array([scale.from_mass(unit * each) for each, scale, unit in parts])


Inputs = tuple[Input, Input]


def checked_input(name: str, image: Any, mask: Any, axis: int | None) -> Input:
    """Refuse a mask of another shape, without reading it."""
    shape = without_axis(image.shape, axis)
    if mask is not None:
        mask = mask if hasattr(mask, "shape") else real_array(mask, MASK_NAMES[name])
        if tuple(mask.shape) not in (shape, tuple(image.shape)):
            raise InputError(
                f"The {MASK_NAMES[name]} has shape {tuple(mask.shape)} and the images have shape {shape}. "
                "Give it on the images' own grid."
            )
    return Input(name, image, mask, axis)


def _mended(both: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The `Input.values` of both images without defects, of shape (2, channels, *window.shape)."""
    whole = [
        [
            filled(each, None if seen.all() else seen) if seen.any() else np.zeros(seen.shape)
            for each in values
        ]
        for values, seen in both
    ]
    return np.stack([pair_without_defects(pair) for pair in zip(*whole, strict=True)], axis=1)


@dataclass(frozen=True)
class Survey:
    inputs: Inputs
    checksum: int  # of all pixels that count
    peaks: np.ndarray  # the largest mass of each image's channels, in their units: (2, channels)
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Look:
    """The job that takes a window's figures, and every ``steps``-th pixel as a sample."""

    inputs: Inputs
    steps: tuple[int, ...]

    def __call__(self, window: Window, check: Callable[[], None]) -> Outcome:
        both, found = [each.values(window) for each in self.inputs], {}
        bad = [np.count_nonzero(seen & ~np.isfinite(values).all(axis=0)) for values, seen in both]
        mended = [values for values, _ in both] if any(bad) else _mended(both)
        sample = tuple(map(slice, -np.array(window.start) % self.steps, window.shape, self.steps))
        for source, (values, seen), sound, count in zip(self.inputs, both, mended, bad, strict=True):
            values[:, ~seen], axes = np.nan, tuple(range(1, values.ndim))
            found[source.name] = {
                "sample": np.where(seen[sample], sound[:, *sample], np.nan),
                "counts": np.array(
                    [np.count_nonzero(seen), count, np.count_nonzero((sound != values) & seen)]
                ),
                "checksum": zlib.crc32(values.data, zlib.crc32(repr(window).encode())),
                "low": sound.min(axes, where=seen, initial=np.inf),
                "high": sound.max(axes, where=seen, initial=-np.inf),
            }
        return found


class _Figures:
    """The figures of all windows of one image."""

    def __init__(self, source: Input, steps: tuple[int, ...]) -> None:
        self.source, self._steps = source, steps
        self.sample = np.empty((source.channels, *-(-np.array(source.shape) // steps)))
        self.low, self.high = np.full(source.channels, np.inf), np.full(source.channels, -np.inf)
        self.seen, self.bad, self.defects, self.checksum = 0, 0, 0, 0

    def add(self, window: Window, found: Outcome) -> None:
        first = -(-np.array(window.start) // self._steps)
        self.sample[:, *map(slice, first, first + found["sample"].shape[1:])] = found["sample"]
        self.seen, self.bad, self.defects = (found["counts"] + [self.seen, self.bad, self.defects]).tolist()
        self.checksum += found["checksum"]
        self.low = np.minimum(self.low, found["low"])
        self.high = np.maximum(self.high, found["high"])

    def check(self) -> None:
        name, mask = self.source.name, MASK_NAMES[self.source.name]
        where = "" if self.source.mask is None else f" inside the {mask}"
        if not self.seen:
            empty = name if self.source.mask is None else mask
            raise InputError(
                f"The {empty} is empty: it leaves out every pixel. Mark those that should count."
            )
        if self.bad:
            raise InputError(
                f"The {name} contains NaN or infinity in {self.bad} pixel(s){where}. If they were not "
                f"measured, leave them out with {mask}=np.isfinite({name}); else use np.nan_to_num."
            )
        if not (self.low.any() or self.high.any()):
            raise InputError(
                f"The {name} is empty: every pixel{where} is zero. Choose an image with content."
            )


def surveyed(work: Work, inputs: Inputs, options: Options) -> Generator[None, None, Survey]:
    """Read every pixel once. Bad values are refused, and the offset is chosen as for images in memory."""
    shape, channels = inputs[0].shape, inputs[0].channels
    steps = tuple(
        -(-n // side) for n, side in zip(shape, tile_shape(shape, _SAMPLE_PIXELS / channels), strict=True)
    )
    windows, both = Window.tiles(shape, tile_of(shape, channels)), [_Figures(each, steps) for each in inputs]

    def add(window: Window, found: Outcome) -> None:
        for each in both:
            each.add(window, found[each.source.name])

    yield from work.stream(_Look(inputs, steps), windows, add, 2 * work.costs.read)
    for each in both:
        each.check()
    offset, padded = options.offset, [False, False]
    # A sample can miss thin padding, so one that shows it speaks for both images.
    is_scan = any(padding(image) is not None for each in both for image in each.sample)
    if is_scan and options.contrast == "bright" and (offset is None or offset > _BELOW_AIR):
        offset, padded = AIR if offset is None else offset, [each.low.min() < _BELOW_AIR for each in both]
    warnings = [
        f"The {each.source.name} is padded with {each.low.min():.6g}, far below air. "
        "The padding was taken as unseen."
        for each in compress(both, padded)
    ]
    scales = [_scale(both, channel, offset, options.contrast) for channel in range(channels)]
    lowest = np.minimum(both[0].low, both[1].low)
    for scale in (scale for scale, low in zip(scales, lowest, strict=True) if low < 0):
        if offset is None and options.contrast == "bright":
            warnings.append(
                f"The images have negative values; mass is counted from the lowest one, {scale.offset:.6g}."
                if scale.offset
                else "The images have negative values, which were taken for noise; mass is counted from 0."
            )
    warnings += [
        f"The {each.source.name} has {each.defects} lone pixel(s) that look like a camera's defects. "
        "They were filled in for solving and comparing."
        for each in both
        if each.defects
    ]
    peaks = np.array([list(map(_peak, scales, each.low, each.high)) for each in both])
    units = np.ldexp(1.0, np.frexp(peaks)[1] - 1)  # powers of two, which round nothing
    reference, template = (
        replace(
            each.source,
            scales=tuple(scales),
            units=tuple(unit.tolist()),
            is_padded=is_padded,
            is_partial=is_padded or each.seen < np.prod(shape, dtype=float),
            other=other.source if each.defects else None,
        )
        for each, other, unit, is_padded in zip(both, both[::-1], units, padded, strict=True)
    )
    checksum = hash((both[0].checksum, both[1].checksum))
    return Survey((reference, template), checksum, peaks / units, tuple(dict.fromkeys(warnings)))


def _scale(both: list[_Figures], channel: int, offset: float | None, contrast: str) -> MassScale:
    try:
        scale = mass_scale([each.sample[channel] for each in both], offset, contrast)
    except InputError:  # a black channel has no optical density
        if len(both[0].sample) == 1:
            raise
        return MassScale()
    if offset is None and scale.offset < 0:  # the sample's lowest value, which need not be the images'
        return MassScale(min(float(each.low[channel]) for each in both))
    return scale


def _peak(scale: MassScale, low: float, high: float) -> float:
    masses = scale.to_mass(np.array([low])) if scale.contrast == "dark" else np.array([high - scale.offset])
    return max(float(masses[0]), 0.0) or 1.0
