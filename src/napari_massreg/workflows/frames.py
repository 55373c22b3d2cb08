"""The frames of a series on the reference's grid, registered, and carried through the result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..options import Options
from ..series import SeriesResult, SeriesStep, iterate_series
from ..series.result import stored_image
from .aligned import AlignedImage
from .inputs import InputImage
from .masks import mask_on
from .pair import landmarks_on_grid, reference_pixels


@dataclass(frozen=True)
class _LazyStack:
    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]

    def __getitem__(self, index: int) -> np.ndarray:
        return self.read(index)


class ImageSeries:
    """``frames`` is one input that holds them all, or one input for each. A frame is read when it is needed.

    ``reference`` is a frame's number, or an input, of which ``reference_frame`` is taken. Masks are as in
    `ImagePair`; that of the frames may have a frame for each. Landmarks are as in `register_series`.
    """

    def __init__(
        self,
        reference: InputImage | int,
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
        if isinstance(reference, InputImage):
            self.reference, self._reference_frame = reference.checked(), reference_frame
            self.model = self._first_readable()  # the outputs take their format from it
        else:
            if not (isinstance(reference, Integral) and -self.count <= reference < self.count):
                raise InputError(f"The reference is {reference}, and the frames are 0 to {self.count - 1}.")
            self.index = reference % self.count
            source, self._reference_frame = self.source(self.index)
            self.reference = self.model = source.checked()
        self.aligned_model = self._aligned(self.model)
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
        image, mask = self.reference_pixels()
        shape = (self.count, *self.geometry.grid)

        def seen(index: int) -> np.ndarray:
            found = self.resampled(index)[1]
            return np.ones(shape[1:], bool) if found is None else found

        return iterate_series(
            _LazyStack(shape, lambda index: self.resampled(index)[0]),
            image if self.index is None else self.index,
            self.geometry.spacing,
            options=self.options,
            mask=mask,
            template_mask=_LazyStack(shape, seen),
            landmarks=self._landmarks_on_grid(),
            **arguments,
        )

    def warped(self, index: int, result: SeriesResult) -> np.ndarray:
        """All channels of a frame. One that failed is zero."""
        if (deformation := result.deformations[index]) is None:
            return np.zeros((self.model.header.channels, *self.geometry.grid))
        aligned, frame = self.aligned(index)
        if aligned.alignment.is_identity and self.model.header.channels == 1:
            return stored_image(result, "warped", index)[None]
        mask = mask_on(self._template_mask, aligned.source, index)
        return aligned.carried(frame, deformation, result.frames[index].offset, self.options, mask)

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
        if source.header.channels != self.model.header.channels:
            raise InputError(f"{source.name} has another number of channels than {self.model.name}.")
        return AlignedImage.onto(source, self.reference.geometry, self.reference.name)

    def _first_readable(self) -> InputImage:
        for index in range(self.count - 1):
            with suppress(InputError):
                return self.source(index)[0]
        return self.source(self.count - 1)[0]
