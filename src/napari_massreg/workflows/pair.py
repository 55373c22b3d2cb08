"""Two images brought onto one grid, registered, and the template carried through the result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..deformation import Deformation
from ..errors import InputError
from ..options import Options
from ..registration import iterate
from ..result import Result, Step, as_one_image
from .aligned import AlignedImage, NoOverlapError
from .inputs import InputImage
from .masks import mask_on
from .points import in_indices


class ImagePair:
    """Making one reads the images. ``images`` and ``keywords`` are the arguments that `register` gets.

    A mask is an input on any grid, or an array on its image's own. Landmarks are in each image's own indices.
    """

    def __init__(
        self,
        reference: InputImage,
        template: InputImage,
        options: Options,
        reference_frame: int = 0,
        template_frame: int = 0,
        mask: Any = None,
        template_mask: Any = None,
        landmarks: tuple[Any, Any] | None = None,
    ) -> None:
        self.reference, self.template, self.options = reference.checked(any_size=True), template, options
        self._reference_frame, self.template_frame = reference_frame, template_frame
        self.aligned = AlignedImage.onto(template, reference.geometry, reference.name)
        given = self._read(mask, template_mask)
        if landmarks is not None:
            given["landmarks"] = landmarks_on_grid(landmarks, self.aligned.alignment.matrix)
        self.keywords: dict[str, Any] = {name: value for name, value in given.items() if value is not None}

    def _read(self, mask: Any, template_mask: Any) -> dict[str, Any]:
        """Set ``images``, and return the masks on their grid."""
        template, frame = self.template, self.template_frame
        fixed, mask = reference_pixels(self.reference, self._reference_frame, self.options, mask)
        self._template_mask: Any = mask_on(template_mask, template, frame if template.frames > 1 else None)
        moving, template_mask = self.aligned.resampled(frame, self.options, self._template_mask)
        if template_mask is not None and not template_mask.any():
            raise NoOverlapError(f"{template.name} lies wholly outside the reference.")
        self.images: tuple[Any, Any] = fixed, moving
        return {"mask": mask, "template_mask": template_mask}

    def _unseen(self) -> list[int]:
        return [int(np.count_nonzero(np.isnan(image))) for image in self.images]

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.aligned.alignment.reference.spacing

    @cached_property
    def outside(self) -> float:
        """The fraction of the template's mass that lies beyond the reference's grid. It reads all of it."""
        return self.aligned.mass_outside(self.template_frame, self.options)

    @property
    def warnings(self) -> list[str]:
        """What was done to the images on the way to the solver."""
        warnings = [*self.reference.notes, *self.template.notes]
        for source, unseen in zip((self.reference, self.template), self._unseen(), strict=True):
            if unseen:
                warnings.append(f"{source.name} has {unseen:,} pixel(s) of NaN or padding, taken as unseen.")
        if not self.aligned.alignment.is_identity:
            warnings.append(
                f"The template was resampled onto the reference's grid; {self.outside:.2%} of its mass "
                "fell outside."
            )
        return warnings

    def guides(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The reference and the template as (channels, *grid), if each channel guides the map by itself."""
        if check_guides(self.reference, self.template) == 1:
            return None
        fixed = in_place(self.reference).guides(self._reference_frame, self.options)
        return fixed, self.aligned.guides(self.template_frame, self.options)

    def iterate(self) -> Iterator[Step]:
        """The steps. Their results are of ``images``, even if all channels guide the map."""
        given = {"options": self.options, **self.keywords}
        if (guides := self.guides()) is None:
            return iterate(*self.images, self.spacing, **given)

        def result(step: Step) -> Result:
            return as_one_image(step.result, self.template.combined)

        steps = iterate(*guides, self.spacing, channel_axis=0, **given)
        return (replace(step, _build=partial(result, step)) for step in steps)

    def is_as_solved(self, frame: int) -> bool:
        """Whether the solver's own warp is that of all channels of this frame."""
        is_alone = self.template.header.channels == 1 and frame == self.template_frame
        return is_alone and self.aligned.alignment.is_identity

    def warped(self, result: Result, frame: int | None = None) -> Any:
        """All channels of the registered frame, or of another, on the reference's grid."""
        frame = self.template_frame if frame is None else frame
        if self.is_as_solved(frame):
            return self._solvers_warp(result)
        return self.carried(result.deformation, result.offset, frame, result.keeps_mass)

    def _solvers_warp(self, result: Result) -> Any:
        """The result's own warped image, of shape (1, *grid)."""
        return result.warped[None]

    def carried(
        self,
        deformation: Deformation,
        offset: float | None,
        frame: int | None = None,
        keeps_mass: bool = True,
    ) -> np.ndarray:
        """Like `warped`, from a run's deformation and the offset that it found."""
        frame = self.template_frame if frame is None else frame
        return self.aligned.carried(frame, deformation, offset, self.options, self._template_mask, keeps_mass)


def in_place(image: InputImage) -> AlignedImage:
    """An image on its own grid."""
    return AlignedImage.onto(image, image.geometry, image.name)


def check_guides(reference: InputImage, template: InputImage) -> int:
    """The number of channels that guide the map, which must be the same in both."""
    if (count := reference.guiding_channels) != template.guiding_channels:
        raise InputError(
            f"{reference.name} has {count} channel(s) and {template.name} has {template.guiding_channels}, "
            "so they cannot be matched channel by channel. Pick one channel."
        )
    return count


def reference_pixels(
    reference: InputImage, frame: int, options: Options, mask: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """What is registered of the reference, and the pixels that count unless all do."""
    return in_place(reference).resampled(
        frame, options, mask_on(mask, reference, frame if reference.frames > 1 else None)
    )


def landmarks_on_grid(landmarks: Any, matrix: np.ndarray) -> tuple[Any, Any]:
    """With the template's points in the indices of the reference's grid, which ``matrix`` takes to theirs."""
    try:
        fixed, moving = landmarks
        return fixed, in_indices(np.linalg.inv(matrix), np.asarray(moving, float))
    except (TypeError, ValueError) as error:
        ndim = len(matrix) - 1
        raise InputError(f"The landmarks must be two arrays, each of shape (points, {ndim}).") from error
