"""The frames of a series on the reference's grid, registered, and carried through the result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..options import Options
from ..series import SeriesResult, SeriesStep, iterate_series
from ..series.result import covered_mean, store_of, stored_image
from ..series.run import MEAN
from ..series.store import corrected_sum
from ..track.movie.pixels import each
from .aligned import AlignedImage
from .inputs import InputImage
from .masks import mask_on
from .movie import kind_of, movie_store, movie_summary
from .pair import check_guides, in_place, landmarks_on_grid, reference_pixels


@dataclass(frozen=True)
class _LazyStack:
    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]

    def __getitem__(self, index: int) -> np.ndarray:
        return self.read(index)


class ImageSeries:
    """``frames`` is one input that holds them all, or one input for each. A frame is read when it is needed.

    ``reference`` is a frame's number, "mean", None for the preset's own, or an input, of which
    ``reference_frame`` is taken. Masks are as in `ImagePair`; that of the frames may have a frame for each.
    Landmarks are as in `register_series`.
    """

    def __init__(
        self,
        reference: InputImage | int | str | None,
        frames: InputImage | Sequence[InputImage],
        options: Options,
        reference_frame: int = 0,
        mask: Any = None,
        template_mask: Any = None,
        landmarks: tuple[Any, Any] | None = None,
    ) -> None:
        self.options, self._frames = options, frames
        self._mask, self._template_mask, self._landmarks = mask, template_mask, landmarks
        self.count = frames.frames if isinstance(frames, InputImage) else len(frames)
        self.index: int | None = None
        reference = reference_frame if reference is frames else reference
        self.is_movie = options.solve == "together"
        reference = (MEAN if self.is_movie else 0) if reference is None else reference
        self.is_mean = isinstance(reference, str) and reference == MEAN
        if self.is_mean:
            self.reference = self.model = self._first_readable().checked()
            self._reference_frame = 0
        elif isinstance(reference, InputImage):
            self.reference, self._reference_frame = reference.checked(), reference_frame
            self.model = self._first_readable()  # the outputs take their format from it
        else:
            if not (isinstance(reference, Integral) and -self.count <= reference < self.count):
                raise InputError(f"The reference is {reference}, and the frames are 0 to {self.count - 1}.")
            self.index = reference % self.count
            source, self._reference_frame = self.source(self.index)
            self.reference = self.model = source.checked()
        self.aligned_model = AlignedImage.onto(self.model, self.reference.geometry, self.reference.name)
        header = self.model.header
        # A movie weighs each channel by its own noise, unless one was chosen.
        self._fits_channels = (
            self.is_movie
            and self.model.how.one_channel is None
            and not (header.alpha or (header.colour and not self.model.how.all_channels))
            and self.reference.header.channels == header.channels > 1
        )
        self.geometry = self.aligned_model.alignment.reference
        mask_on(template_mask, self.model, self.index or 0)  # refuses one that would fail on every frame
        self.outside = cache(self._outside)
        self.resampled = lru_cache(maxsize=1)(self._resampled)

    def source(self, index: int) -> tuple[InputImage, int]:
        """The input that holds a frame, and the frame's number in it."""
        return (self._frames, index) if isinstance(self._frames, InputImage) else (self._frames[index], 0)

    def aligned(self, index: int) -> tuple[AlignedImage, int]:
        source, frame = self.source(index)
        return self._aligned(source), frame

    def reference_pixels(self) -> tuple[np.ndarray, np.ndarray | None]:
        """What is registered of the reference, and the pixels that count unless all do."""
        return reference_pixels(self.reference, self._reference_frame, self.options, self._mask)

    def iterate(self, **arguments: Any) -> Iterator[SeriesStep]:
        """``arguments`` are those of `iterate_series` that say where and how it runs."""
        if self.is_movie:
            return self._iterate_movie(arguments)
        shape, (image, mask) = (self.count, *self.geometry.grid), self.reference_pixels()

        def seen(index: int) -> np.ndarray:
            found = self.resampled(index)[1]
            return np.ones(shape[1:], bool) if found is None else found

        def guides(index: int) -> np.ndarray:
            aligned, frame = self.aligned(index)
            return aligned.guides(frame, self.options)

        frames = _LazyStack(shape, lambda index: self.resampled(index)[0])
        if (channels := check_guides(self.reference, self.model)) > 1:
            frames = _LazyStack((self.count, channels, *self.geometry.grid), guides)
            image = in_place(self.reference).guides(self._reference_frame, self.options)
        return iterate_series(
            frames,
            MEAN if self.is_mean else image if self.index is None else self.index,
            self.geometry.spacing,
            options=self.options,
            mask=self._reference_mask() if self.is_mean else mask,
            template_mask=_LazyStack(shape, seen),
            landmarks=self._landmarks_on_grid(),
            channel_axis=1 if channels > 1 else None,
            **arguments,
        )

    def _iterate_movie(self, arguments: dict[str, Any]) -> Iterator[SeriesStep]:
        reference: Any = MEAN if self.is_mean else self.index
        if reference is None:
            reference = self._fitted(in_place(self.reference), self._reference_frame, None)
        channels = (self.model.header.channels,) * self._fits_channels

        def frame(index: int) -> np.ndarray:
            aligned, number = self.aligned(index)
            return self._fitted(aligned, number, mask_on(self._template_mask, aligned.source, index))

        return iterate_series(
            _LazyStack((self.count, *channels, *self.geometry.grid), frame),
            reference,
            self.geometry.spacing,
            options=self.options,
            mask=self._reference_mask(),
            landmarks=self._landmarks,
            channel_axis=1 if channels else None,
            keep_frames=False,
            **arguments,
        )

    def _reference_mask(self) -> np.ndarray | None:
        return mask_on(
            self._mask, self.reference, self._reference_frame if self.reference.frames > 1 else None
        )

    def _fitted(self, aligned: AlignedImage, frame: int, mask: np.ndarray | None) -> np.ndarray:
        """What a movie fits of a frame, on the reference's grid, with NaN where it does not count."""
        source = aligned.source
        if aligned.alignment.is_identity:
            values = source.read(frame)
            values = (
                values
                if self._fits_channels
                else values[0]
                if len(values) == 1
                else source.registered(values)
            )
            return values if mask is None else np.where(mask, values, np.nan)
        channels = range(source.header.channels) if self._fits_channels else [source.how.one_channel]
        singles = [
            replace(aligned, source=replace(source, how=replace(source.how, channel=c, channel_axis=None)))
            for c in channels
        ]
        found = [image.resampled(frame, self.options, mask) for image in singles]
        images = [values if seen is None else np.where(seen, values, np.nan) for values, seen in found]
        return np.array(images) if self._fits_channels else images[0]

    def warped(self, index: int, result: SeriesResult) -> np.ndarray:
        """All channels of a frame. One that failed is zero."""
        return self.all_warped([index], result)[0]

    def all_warped(self, indices: Sequence[int], result: SeriesResult) -> list[np.ndarray]:
        """`warped` of several frames, which a movie corrects on all cores."""
        tasks, summary = [self._warping(index, result) for index in indices], movie_summary(result)
        is_plain = summary is not None and all(isinstance(task, partial) for task in tasks)
        return each(
            lambda task: task(), tasks, summary.correction.threaded_pixels if summary and is_plain else 0
        )

    def sum_and_mean(self, result: SeriesResult) -> tuple[np.ndarray, np.ndarray]:
        """As in `SeriesResult`, but of all channels, (channels, *grid)."""
        shape = (self.model.header.channels, *self.geometry.grid)
        if (self._fits_channels or shape[0] == 1) and (
            self.is_movie or self.aligned_model.alignment.is_identity
        ):
            return result.sum.reshape(shape), result.mean.reshape(shape)

        def parts(index: int) -> list[np.ndarray]:
            warped, covered = self.warped(index, result), stored_image(result, "covered", index)
            return [warped, warped * covered, np.broadcast_to(covered, shape)]

        total, covered, count = corrected_sum(result.frames, parts, (3, *shape))
        return total, covered_mean(total, covered, count, sum(frame.converged for frame in result.frames))

    def registered(self, image: np.ndarray) -> np.ndarray:
        """An image of a result, such as its reference, as the one channel that `resampled` gives."""
        return self.model.combined(image) if image.ndim > len(self.geometry.grid) else image

    def _warping(self, index: int, result: SeriesResult) -> Callable[[], np.ndarray]:
        """The work of `warped` that is left once a movie's frame is read."""
        report, store = store_of(result).report(index), movie_store(result)
        if report.residual is None or (deformation := result.deformations[index]) is None:
            return lambda: np.zeros((self.model.header.channels, *self.geometry.grid))
        aligned, frame = self.aligned(index)
        mask = mask_on(self._template_mask, aligned.source, index)
        if store is None and aligned.alignment.is_identity and self.model.header.channels == 1:
            return lambda: stored_image(result, "warped", index)[None]
        if store is None:
            keeps_mass = report.keeps_mass is not False
            return lambda: aligned.carried(frame, deformation, report.offset, self.options, mask, keeps_mass)
        if not aligned.alignment.is_identity or aligned.is_tinted(self.options):
            offset, kind = (
                self.options.offset if aligned.is_tinted(self.options) else report.offset,
                kind_of(result),
            )
            return lambda: aligned.warped(frame, deformation, kind, offset, self.options.contrast, mask=mask)[
                0
            ]
        values = aligned.source.read(frame)
        return partial(store.corrected, index, values if mask is None else np.where(mask, values, np.nan))

    def _outside(self, index: int) -> float | None:
        """The fraction of a frame's mass that lies beyond the grid, if it was resampled."""
        with suppress(InputError):  # that frame's report tells
            aligned, frame = self.aligned(index)
            if not aligned.alignment.is_identity:
                return aligned.mass_outside(frame, self.options)
        return None

    def warnings(self) -> list[str]:
        warnings = list(dict.fromkeys(self.model.notes + self.reference.notes))
        if self.model.planes_are_frames and self.model.header.geometry.scaled:
            warnings.append(f"{self.model.name} has no time axis; its planes were taken for frames.")
        if outside := [share for index in range(self.count) if (share := self.outside(index)) is not None]:
            warnings.append(
                f"{len(outside)} frame(s) were resampled onto the reference's grid; "
                f"up to {max(outside):.2%} of their mass fell outside."
            )
        return warnings

    def _resampled(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        """What is registered of a frame, and the pixels that count unless all do."""
        aligned, frame = self.aligned(index)
        return aligned.resampled(frame, self.options, mask_on(self._template_mask, aligned.source, index))

    def _landmarks_on_grid(self) -> tuple[Any, Any] | None:
        if self._landmarks is None:
            return None
        fixed, tracks = landmarks_on_grid(self._landmarks, np.eye(len(self.geometry.grid) + 1))
        for index in range(min(len(tracks), self.count)):
            with suppress(InputError):  # that frame's report tells
                matrix = self.aligned(index)[0].alignment.matrix
                tracks[index] = landmarks_on_grid((fixed, tracks[index]), matrix)[1]
        return fixed, tracks

    def _aligned(self, source: InputImage) -> AlignedImage:
        if source is self.model:
            return self.aligned_model
        if source.header.channels != self.model.header.channels:
            raise InputError(f"{source.name} has another number of channels than {self.model.name}.")
        return AlignedImage.onto(source, self.reference.geometry, self.reference.name)

    def _first_readable(self) -> InputImage:
        for index in range(self.count - 1):
            with suppress(InputError):
                return self.source(index)[0]
        return self.source(self.count - 1)[0]
