"""The layers of a series. Their frames are made from its result when napari asks for them."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...deformation import Deformation
from ...errors import InputError
from ...series import FrameReport, SeriesResult
from ...series.frame import FAILED
from ...series.result import store_of, stored_image
from ...workflows.difference import frame_difference
from ...workflows.frames import ImageSeries
from ...workflows.movie import kind_of, movie_store
from ..layers.choice import ChosenInputs
from ..views import maps, means
from ..views.figures import fit_of
from ..views.lazy import lazy_stack
from ..views.registered import FrameResult, Registration, SolverInput
from .carrying import TemplateOutputs, unwarped
from .messages import DrawGrid, RunRequest


class SeriesLayers:
    """A frame that is not finished shows as it is in the template."""

    def __init__(self, request: RunRequest, inputs: ChosenInputs, series: ImageSeries) -> None:
        self._series, self._shape = series, inputs.grid.shape
        self.template = TemplateOutputs(request, inputs, series.aligned_model)
        self._frames: dict[int, FrameResult] = {}
        self._failures: dict[int, str] = {}
        self._result: SeriesResult | None = None
        self._deformation = lru_cache(maxsize=2)(self._read_deformation)
        self._warped = lru_cache(maxsize=2)(self._read_warped)  # each channel's layer asks for the frame
        self._reference = lru_cache(maxsize=1)(self._read_reference)
        self._recorded_sum = np.zeros((series.model.header.channels, *self._shape))

    @property
    def result(self) -> SeriesResult:
        assert self._result is not None  # a frame has been added
        return self._result

    def add(self, report: FrameReport, result: SeriesResult) -> None:
        """Take in a finished frame. ``result`` is the series so far."""
        index, self._result = report.index, result
        if report.status == FAILED:
            self._failures[index] = report.message
            return
        movie, has_change = movie_store(result), self._series.options.sources != "none"
        self._frames[index] = FrameResult(
            partial(self._deformation, index),
            partial(self._input, index),
            fit_of(report),
            load_mass_change=partial(self._stored, "mass_change", index)
            if has_change and not movie
            else None,
            load_covered=partial(self._stored, "covered", index),
            correct=None if movie is None else partial(movie.corrected, index),
        )
        if movie is not None and report.converged:
            self._recorded_sum += np.nan_to_num(self._as_recorded(index))

    def registration(self, flag: str, *, preview: bool = False) -> Registration:
        result = self.result
        return self.template.registration(
            dict(self._frames),
            flag,
            preview=preview,
            failures=dict(self._failures),
            movie_kind=kind_of(result) if self._series.is_movie else "",
            shifts=store_of(result).shifts() if self._series.is_movie else None,
            series=result,
        )

    def layers(self, registration: Registration) -> Iterator[Any]:
        series, template, shape = self._series, self.template, self._shape
        # A stack is made anew for each preview, since napari caches its frames.
        stack = lazy_stack((series.count, series.model.header.channels, *shape), self._shown, self._dtype)
        yield from template.specs(registration, stack, axis=1)
        difference = lazy_stack((series.count, *shape), self._difference, self._dtype)
        # The colour scale takes its noise from a frame as it was recorded, since a warp smooths the noise.
        recorded = series.model.registered(self._as_recorded(max(self._frames)))
        yield maps.difference_spec(registration, difference, self._reference()[0], recorded)
        if not registration.preview:
            total, mean = (template.own_channels(each) for each in series.sum_and_mean(self.result))
            yield means.sum_spec(registration, total, template.layers[0], template.gain)
            if series.is_movie:
                count = max(int(store_of(self.result).figures.converged.sum()), 1)
                before = template.own_channels(self._recorded_sum / count)
                yield from means.mean_specs(registration, before, mean, self.result.valid, template.layers[0])
        yield DrawGrid(registration)

    @property
    def _dtype(self) -> type:
        return np.float32 if self._series.is_movie else np.float64

    def _shown(self, index: int) -> np.ndarray:
        is_finished = index in self._frames or index in self._failures
        return self._warped(index) if is_finished else self._as_recorded(index)

    def _as_recorded(self, index: int) -> np.ndarray:
        with suppress(InputError):  # the frame's own report will tell
            return unwarped(self._series.aligned_model, index)
        return np.zeros(self._recorded_sum.shape)

    def _difference(self, index: int) -> np.ndarray:
        if index not in self._frames:
            return np.zeros(self._shape)
        warped = np.where(
            self._stored("covered", index), self._series.model.registered(self._warped(index)), np.nan
        )
        frame, contrast = store_of(self.result).report(index), self._series.options.contrast
        return frame_difference(self._reference()[0], warped, frame.offset, contrast, frame.match)

    def _stored(self, name: str, index: int) -> np.ndarray:
        return stored_image(self.result, name, index)

    def _read_warped(self, index: int) -> np.ndarray:
        return self._series.warped(index, self.result)

    def _read_deformation(self, index: int) -> Deformation:
        deformation = self.result.deformations[index]
        assert deformation is not None  # only a finished frame is asked for
        return deformation

    def _read_reference(self) -> tuple[np.ndarray, np.ndarray | None]:
        image, mask = self._series.reference_pixels()
        if self._series.is_mean or self._series.is_movie:
            image = self._series.registered(np.asarray(self.result.reference))
        return image, mask

    def _input(self, index: int) -> SolverInput:
        (reference, mask), (template, template_mask) = self._reference(), self._series.resampled(index)
        masks = {"mask": mask, "template_mask": template_mask}
        return (reference, template), {name: mask for name, mask in masks.items() if mask is not None}
