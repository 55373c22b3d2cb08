"""What `AlignedImage` gives whole, as arrays of which each box is read and computed when it is asked for."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..core.offset import mass_scale, padding
from ..deformation import Deformation, from_spline, has_folds, with_known_folds
from ..deformation.warping import lost_fraction
from ..io.alignment import Alignment, regridded, zoom_matrix
from ..io.boxes import BoxArray, boxes, shape_of
from ..io.image import Box
from ..large import limits
from ..options import Options
from .aligned import AlignedImage, Ground, NoOverlapError, NothingSeenError
from .arrays import ArrayInput
from .inputs import MOST_VALUES, InputImage
from .tiles import announced, cropped, is_large, sampling_steps, shift_to, tiles

_BAND_PIXELS = 2**24  # that a sample is drawn from at once
_MOST_TILES_READ = 2  # of the image, for one box of the grid


class SeenArray(BoxArray):
    """An image for the solver, in which NaN marks the pixels that do not count."""

    nan_is_unseen: ClassVar[bool] = True


def is_too_large(image: AlignedImage) -> bool:
    """Whether the reference's grid, or the part of the image that lies under it, must go tile by tile."""
    source = image.source
    under = min(math.prod(source.geometry.grid), math.prod(image.shape) * image.alignment.pixel_ratio)
    is_too_fine = under > limits.LIMITS.in_memory[len(image.shape)]
    values = source.header.channels * max(under, math.prod(image.shape))
    return is_large(image.shape) or is_too_fine or values > MOST_VALUES


def sample_of(source: InputImage, frame: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Evenly spaced pixels of a frame, as (channels, *grid), and the steps between them along each axis."""
    grid = source.geometry.grid
    steps = sampling_steps(
        grid, limits.per_channel(limits.LIMITS.overview, len(grid), source.header.channels)
    )
    rows = steps[0] * max(_BAND_PIXELS // math.prod(grid[1:]) // steps[0], 1)
    bands = [
        source.read(
            frame, tuple(slice(cells.start, cells.stop, n) for cells, n in zip(box, steps, strict=True))
        )
        for box in announced(list(boxes(grid, (rows, *grid[1:]))), f"Reading {source.name}")
    ]
    return np.concatenate(bands, axis=1), steps


def overview_of(image: AlignedImage, frame: int, shape: tuple[int, ...] | None = None) -> AlignedImage:
    """A `sample_of` a frame, in memory, beside the reference's box divided into ``shape`` pixels.

    Its values stay as they are on any grid, and its one frame is frame 0.
    """
    source, (sample, steps) = image.source, sample_of(image.source, frame)
    if shape is None:
        sizes = np.divide(image.shape, sampling_steps(image.shape, limits.LIMITS.overview[len(image.shape)]))
        shape = tuple(np.ceil(sizes).astype(int).tolist())
    to_source, to_reference = zoom_matrix(steps), zoom_matrix(np.divide(image.shape, shape))
    geometry = regridded(image.alignment.template, to_source, sample.shape[1:])
    header = replace(source.header.on(geometry).single_frame(), padding=None)
    held = replace(source.image, header=header, load=lambda index: sample[:, *index[1:]])
    how = replace(source.how, spacing=None, values="concentrations")
    matrix = np.linalg.inv(to_source) @ image.alignment.matrix @ to_reference
    alignment = Alignment(regridded(image.alignment.reference, to_reference, shape), geometry, matrix)
    return AlignedImage(ArrayInput(held, how, label=source.name), alignment)


def within(image: AlignedImage, box: Box) -> AlignedImage:
    """The image beside a box of the reference's grid."""
    shift, alignment = shift_to(box), image.alignment
    return replace(
        image, alignment=_Box(alignment.reference, alignment.template, alignment.matrix @ shift, box)
    )


@dataclass(frozen=True, eq=False)
class _Box(Alignment):
    """A box may be one pixel thick, which a `Geometry` would take for a 2D image."""

    box: Box

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.box)


def lazy_channels(image: AlignedImage, count: int, dtype: Any, read: Callable[[Box], np.ndarray]) -> BoxArray:
    """An array of shape (count, *grid), from ``read``, which gives all channels in a box of the grid.

    A box is cut into parts if the image is so much finer than the grid that it would not fit into memory.
    """
    ndim, ratio = len(image.shape), max(image.alignment.pixel_ratio, 1)
    side = max(int((_MOST_TILES_READ * limits.LIMITS.tile[ndim] / ratio) ** (1 / ndim)), 1)
    return BoxArray((count, *image.shape), np.dtype(dtype), partial(_in_parts, read, side, dtype))


def _in_parts(read: Callable[[Box], np.ndarray], side: int, dtype: Any, box: Box) -> np.ndarray:
    channels, *cuts = box
    if math.prod(shape := shape_of(box[1:])) <= side ** len(cuts):
        return read(box[1:])[channels].astype(dtype, copy=False)
    values = np.empty(shape_of(box), dtype)
    for part in boxes(shape, [side] * len(shape)):
        moved = (slice(a.start + b.start, a.start + b.stop) for a, b in zip(cuts, part, strict=True))
        values[:, *part] = read(tuple(moved))[channels]
    return values


def lazy_resampled(
    image: AlignedImage, frame: int, options: Options, mask: Any = None, *, guides: bool = False
) -> SeenArray:
    """`AlignedImage.resampled`, or with ``guides`` `AlignedImage.guides`, with NaN where it did not see."""
    source, grounds = image.source, None
    if not image.alignment.is_identity:
        sample = sample_of(source, frame)[0]
        each = sample[: source.guiding_channels] if guides else [source.registered(sample)]
        scales = [mass_scale([values], options.offset, options.contrast) for values in each]
        grounds = [
            _with_padding(Ground([scale], image.white(sample)), [v])
            for scale, v in zip(scales, each, strict=True)
        ]
    count = source.guiding_channels if guides else 1
    array = lazy_channels(
        image, count, np.float64, partial(_resampled, image, frame, options, mask, guides, grounds)
    )
    array = array if guides else array.view(0)
    return SeenArray(array.shape, array.dtype, array.read)


def _resampled(
    image: AlignedImage,
    frame: int,
    options: Options,
    mask: Any,
    guides: bool,
    grounds: list[Ground] | None,
    box: Box,
) -> np.ndarray:
    source = image.source
    channels = [
        replace(source.how, channel=number, channel_axis=None) for number in range(source.guiding_channels)
    ]
    if grounds is None:
        read = source.read(frame, box)
        values = read[: len(channels)] if guides else source.registered(read)[None]
        return values if mask is None else np.where(mask[box], values, np.nan)
    values = np.empty((len(grounds), *shape_of(box)))
    for out, how, ground in zip(values, channels if guides else [source.how], grounds, strict=True):
        # An exact match takes what lies beyond the image to be empty.
        is_empty = options.alpha == 0 and (options.contrast == "dark" or ground.white is None)
        out[...] = ground.scales[0].offset if is_empty else np.nan
        part = replace(within(image, box), source=replace(source, how=how))
        try:
            found, seen = part.resampled(frame, options, mask, ground)
        except NothingSeenError:
            out[...] = np.nan
        except NoOverlapError:
            continue
        else:
            out[...] = found if seen is None else np.where(seen, found, np.nan)
    return values


def _with_padding(ground: Ground, channels: Any) -> Ground:
    """A tile cannot tell a CT scan's padding, of which it may hold nothing else."""
    tops = [values[padded].max() for values in channels if (padded := padding(values)) is not None]
    is_padded = tops and ground.scales[0].contrast == "bright" and ground.scales[0].offset > max(tops)
    return replace(ground, padded_up_to=float(max(tops))) if is_padded else ground


def lazy_labels(image: AlignedImage, frame: int = 0) -> BoxArray:
    """`AlignedImage.labels`."""
    header = image.source.header
    return lazy_channels(image, header.channels, header.dtype, partial(_labels, image, frame))


def _labels(image: AlignedImage, frame: int, box: Box) -> np.ndarray:
    with suppress(NoOverlapError):
        return within(image, box).labels(frame)
    return np.zeros((image.source.header.channels, *shape_of(box)), image.source.header.dtype)


def lazy_labels_back(image: AlignedImage, deformation: Deformation) -> BoxArray:
    """Labels of the reference where their tissue lies in the template, and 0 where it has none of it."""
    labels, size = lazy_labels(image), np.array(image.shape)

    def read(box: Box) -> np.ndarray:
        origins = np.rint(deformation.to_reference(np.mgrid[box].reshape(len(box), -1).T)).astype(int)
        is_inside, origins = ((origins >= 0) & (origins < size)).all(axis=1), origins.clip(0, size - 1)
        low, high = origins.min(axis=0), origins.max(axis=0) + 1
        found = labels[:, *map(slice, low, high)][:, *(origins - low).T]
        return (found * is_inside).reshape(-1, *shape_of(box))

    return lazy_channels(image, len(labels), labels.dtype, read)


def ground_of(image: AlignedImage, frame: int, offset: float | None, contrast: str) -> Ground:
    """What means no mass in a frame, from a sample of it."""
    sample = sample_of(image.source, frame)[0]
    solid = sample[: len(sample) - image.source.header.alpha]
    return _with_padding(image.ground(solid, offset, contrast), solid)


@dataclass(frozen=True, eq=False)
class LazyWarp:
    """`AlignedImage.warped`, box by box."""

    image: AlignedImage
    frame: int
    deformation: Deformation
    kind: str
    ground: Ground | None  # None for labels
    mask: Any = None
    extends: bool = False  # labels go on beyond the image, as `Deformation.warp` has them if none is 0
    _masses: dict[tuple[int, ...], float] = field(default_factory=dict)  # that came to each box

    @classmethod
    def of(
        cls,
        image: AlignedImage,
        frame: int,
        deformation: Deformation,
        kind: str = "density",
        offset: float | None = None,
        contrast: str = "bright",
        mask: Any = None,
    ) -> "LazyWarp":
        ground = None if kind == "labels" else ground_of(image, frame, offset, contrast)
        has_folds(deformation)  # it keeps the answer
        may_extend = ground is None and mask is None and image.alignment.is_identity
        extends = may_extend and bool(sample_of(image.source, frame)[0].all())
        return cls(image, frame, deformation, kind, ground, mask, extends)

    @property
    def array(self) -> BoxArray:
        """Of shape (channels, *grid)."""
        header = self.image.source.header
        dtype = header.dtype if self.kind == "labels" else np.float64
        return lazy_channels(self.image, header.channels, dtype, self._warped)

    def _warped(self, box: Box) -> np.ndarray:
        wide, folds = box, self.kind == "density" and has_folds(self.deformation)
        if (
            folds
        ):  # cells share a pixel's mass, and two cells that meet differ in displacement by their distance
            reach = [math.ceil(np.ptp(u)) + 1 for u in self.deformation._field.components]
            sides = zip(box, reach, self.image.shape, strict=True)
            wide = tuple(
                slice(max(cells.start - n, 0), min(cells.stop + n, size)) for cells, n, size in sides
            )
        inner = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wide, strict=True))
        part, moves = within(self.image, wide), with_known_folds(cropped(self.deformation, wide), folds)
        if self.ground is None:
            return part.drawn_labels(self.frame, moves, self.mask, extend=self.extends)
        values, mass = part.drawn(self.frame, moves, self.kind, self.ground, self.mask)
        self._masses[tuple(cells.start for cells in box)] = 0.0 if mass is None else mass[:, *inner].sum()
        return values[:, *inner]

    def lost(self) -> float:
        """The fraction of the image's mass that was left out, once each pixel has been computed once."""
        if self.kind != "density" or self.ground is None:
            return 0.0
        source, totals = self.image.source, []
        for box in tiles(source.geometry.grid, f"Weighing {source.name}", source.header.channels):
            values = source.read(self.frame, box)[: len(self.ground.scales)]
            totals.append(
                self.ground.masses(
                    values if self.mask is None else np.where(self.mask[box], values, np.nan)
                ).sum()
            )
        return lost_fraction(np.array(totals), np.array(list(self._masses.values())))


def still_map(shape: tuple[int, ...]) -> Deformation:
    """The deformation that moves nothing. It holds no array of its size."""
    return from_spline(np.zeros((len(shape), *[4] * len(shape))), shape)


def lazy_unwarped(image: AlignedImage, frame: int, ground: Ground, kind: str = "density") -> BoxArray:
    """All channels of a frame on the reference's grid, as they lie there without registration."""
    if image.alignment.is_identity:
        return lazy_channels(
            image, image.source.header.channels, np.float64, partial(image.source.read, frame)
        )
    return LazyWarp(image, frame, still_map(image.shape), kind, ground).array


def lazy_amounts(
    image: AlignedImage, frame: int, deformation: Deformation, kind: str, offset: float | None, contrast: str
) -> tuple[BoxArray, BoxArray]:
    """The mass in each channel but the opacity, before and after the warp."""
    warp = LazyWarp.of(image, frame, deformation, kind, offset, contrast)
    ground = warp.ground
    assert ground is not None

    def masses(array: BoxArray) -> BoxArray:
        return lazy_channels(image, len(ground.scales), np.float64, lambda box: ground.masses(array[:, *box]))

    return masses(lazy_unwarped(image, frame, ground, kind)), masses(warp.array)
