"""A pair of images that are too large to hold, which the solver reads box by box."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.checks import MASK_NAMES
from ..core.lazy import computed
from ..deformation import Deformation
from ..io.boxes import BoxArray, view_of
from ..large import limits
from ..large.overview import leading_channel
from ..large.result import LargeResult, stored_levels
from ..options import Options
from ..registration import iterate
from ..result import Result, Step, as_one_image
from .aligned import AlignedImage, NoOverlapError
from .inputs import InputImage
from .lazy_images import LazyWarp, is_too_large, lazy_resampled, overview_of
from .masks import lazy_mask_on
from .pair import ImagePair, check_guides, in_place


def pair_type(reference: InputImage, template: InputImage, options: Options) -> type[ImagePair]:
    """The class that serves two images. One that is too large for these options is refused by its header."""
    guides = check_guides(reference.checked(any_size=True), template)
    limits.check_size(reference.geometry.grid, options, guides)
    images = in_place(reference), AlignedImage.onto(template, reference.geometry, reference.name)
    is_large = limits.is_solved_by_blocks(reference.geometry.grid, guides) or any(map(is_too_large, images))
    return LargePair if is_large else ImagePair


class LargePair(ImagePair):
    """Its ``images`` and its warps are lazy, and NaN in the images stands for the masks.

    ``output`` is the folder in which the solver keeps its work, by default a temporary one that goes with the
    result. Its blocks run on the ``cluster``, if one is set.
    """

    output: Path | None = None
    cluster: Any = None

    def _read(self, mask: Any, template_mask: Any) -> dict[str, Any]:
        reference, template = self.reference, self.template
        self._mask = lazy_mask_on(mask, reference, self._reference_frame if reference.frames > 1 else None)
        self._template_mask = lazy_mask_on(
            template_mask, template, self.template_frame if template.frames > 1 else None
        )
        self.images = self._lazy(guides=False)
        for image, frame in ((reference, self._reference_frame), (template, self.template_frame)):
            image.read(frame, (slice(0, 1),) * len(image.geometry.grid))  # it refuses a frame that is missing
        if self.outside == 1:
            raise NoOverlapError(f"{template.name} lies wholly outside the reference.")
        return {}

    def _lazy(self, *, guides: bool) -> tuple[Any, Any]:
        return (
            lazy_resampled(
                in_place(self.reference), self._reference_frame, self.options, self._mask, guides=guides
            ),
            lazy_resampled(
                self.aligned, self.template_frame, self.options, self._template_mask, guides=guides
            ),
        )

    @cached_property
    def outside(self) -> float:
        """As `ImagePair.outside`, from a sample of the template."""
        if self.aligned.alignment.is_identity:
            return 0.0
        return overview_of(self.aligned, self.template_frame).mass_outside(0, self.options)

    def _unseen(self) -> list[int]:
        return [0, 0]  # to count them would take a pass over both images

    def guides(self) -> tuple[Any, Any] | None:
        return self._guides

    @cached_property
    def _guides(self) -> tuple[Any, Any] | None:
        return None if check_guides(self.reference, self.template) == 1 else self._lazy(guides=True)

    def iterate(self) -> Iterator[Step]:
        """The steps. Only the last one has a result."""
        holder = None if self.output else tempfile.TemporaryDirectory(prefix="massreg-")
        folder, guides = self.output or Path(holder.name), self.guides()  # type: ignore[union-attr]
        given = {"options": self.options, "output": folder, "cluster": self.cluster, **self.keywords}
        steps = iterate(
            *guides or self.images, self.spacing, channel_axis=None if guides is None else 0, **given
        )

        def result(step: Step) -> Result:
            return self.stored_in(step.result, folder, holder)

        def as_one() -> Iterator[Step]:
            try:
                yield from (replace(step, _build=partial(result, step)) for step in steps)
            finally:
                getattr(steps, "close", bool)()  # the solver's threads end before its folder does

        return as_one()

    def stored_in(self, result: Result, folder: Path, holder: Any) -> LargeResult:
        """A finished result as one image, whose arrays read ``folder`` and keep ``holder`` alive."""
        assert isinstance(result, LargeResult)
        assert result.overview is not None
        ndim, overview, combined = len(self.spacing), result.overview, self.template.combined
        leading = leading_channel(overview) if overview._channel_axis is not None else None

        def levels(name: str) -> list[Any]:
            found = stored_levels(folder, ndim, None, holder, name)
            if found[0].ndim == ndim:
                return found
            return [each[leading] if name == "mass_change" else combined(each) for each in found]

        arrays = {name: levels(name)[0] for name in ("warped", "difference")}
        return replace(result, **arrays, folder=folder, _levels=levels, _channel_axis=None)

    def overview(self, result: Result) -> Result:
        """The result on binned images, as one image."""
        assert isinstance(result, LargeResult)
        assert result.overview is not None
        overview = result.overview
        return overview if overview._channel_axis is None else as_one_image(overview, self.template.combined)

    def overview_input(self, result: Result) -> tuple[tuple[np.ndarray, np.ndarray], dict[str, Any]]:
        """The binned images of the `overview`, and their masks as keywords of `register`."""
        assert isinstance(result, LargeResult)
        assert result.overview is not None
        pairs = [each.pair for each in result.overview._channels]
        sides = [[each.scale.from_mass(getattr(each, role)) for each in pairs] for role in MASK_NAMES]
        fixed, moving = (self.template.combined(np.array(side)) if side[1:] else side[0] for side in sides)
        return (fixed, moving), dict(zip(MASK_NAMES.values(), pairs[0].masks, strict=True))

    def _solvers_warp(self, result: Result) -> Any:
        return stored_array(result, "warped")

    def carried(
        self,
        deformation: Deformation,
        offset: float | None,
        frame: int | None = None,
        keeps_mass: bool = True,
    ) -> Any:
        frame = self.template_frame if frame is None else frame
        warp = self.aligned.warp_of(offset, self.options, keeps_mass)
        return LazyWarp.of(self.aligned, frame, deformation, *warp, self._template_mask).array


def stored_array(result: Result, name: str) -> BoxArray:
    """One of a large result's images, of shape (1, *grid)."""
    assert isinstance(result, LargeResult)
    shape = result.deformation.shape
    array = result.stored(name) if result.stored(name).shape == shape else result.pyramid(name)[0]
    return view_of(array).with_channel_axis()


def in_memory_if_small(result: Result) -> Result:
    """A result within the limits of earlier releases, with the NumPy arrays that their callers expect."""
    if not isinstance(result, LargeResult) or limits.is_lazy(result.deformation.shape):
        return result
    arrays = {
        name: computed(getattr(result, name)) for name in ("warped", "difference", "covered", "mass_change")
    }
    held = replace(
        result, warped=arrays.pop("warped"), difference=arrays.pop("difference"), folder=None, _levels=None
    )
    vars(held).update(arrays)  # which are cached properties
    return held
