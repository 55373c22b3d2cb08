"""Register every frame of a series, and yield the progress and the stacks."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...assess.doubt import Doubt
from ...deformation import Deformation
from ...errors import InputError
from ...series import FrameReport, SeriesResult, SeriesStep
from ...workflows.aligned import AlignedImage
from ...workflows.frames import ImageSeries
from ...workflows.pair import reference_pixels
from ...workflows.wording import series_mismatch_words
from ..layers.choice import ChosenInputs
from ..run_folder import SavedRun
from ..views import maps
from ..views.figures import ending, fit_of, folds_words, mismatch_clause
from ..views.lines import compile_shapes
from ..views.places import counted
from ..views.registered import (
    DOUBTFUL,
    NOT_CONVERGED,
    UNFINISHED,
    FrameResult,
    Registration,
    SolverInput,
    mass_change_loader,
)
from . import calls
from .carrying import TemplateOutputs, unwarped
from .frame_stack import FrameStack
from .messages import DrawGrid, Progress, RunRequest, RunSummary
from .throttle import Throttle
from .worker import Job

_MOST_FRAMES_NAMED = 3
_STACKS = "napari"  # within a series' folder


class _SeriesOutputs:
    """The finished frames. One that is not finished shows as it is in the template."""

    def __init__(self, request: RunRequest, inputs: ChosenInputs, series: ImageSeries, mask: Any) -> None:
        self._options, self._series = request.options, series
        self.template = TemplateOutputs(request, inputs, series.aligned_model)
        self._reference, self._mask = reference_pixels(
            inputs.reference,
            request.choice.reference_time if inputs.reference.frames > 1 else 0,
            request.options,
            mask,
        )
        self._frames: dict[int, FrameResult] = {}
        self._failures: dict[int, str] = {}
        self._result: SeriesResult | None = None
        self._deformation = lru_cache(maxsize=2)(self._read_deformation)

        def folder(name: str) -> Path | None:
            return request.folder and request.folder / _STACKS / name

        shape, layers = inputs.grid.shape, [series.aligned_model, *self.template.companions]
        self._shapes = [(each.source.header.channels, *shape) for each in layers]
        self._warped = [
            FrameStack((series.count, *self._shapes[i]), folder(f"warped{i}"), partial(_as_it_is, each))
            for i, each in enumerate(layers)
        ]
        self._difference = FrameStack((series.count, *shape), folder("difference"))
        self._sum = np.zeros(self._shapes[0])

    def add(self, step: SeriesStep) -> None:
        report, index, self._result = step.frame, step.frame.index, step.result
        if report.residual is None:
            self._failures[index] = report.message
            arrays = [np.zeros(shape) for shape in self._shapes]
        else:
            frame = FrameResult(
                partial(self._deformation, index), partial(self._input, index), fit_of(report)
            )
            frame = replace(frame, load_mass_change=mass_change_loader(step.result, index))
            others = self.template.warped_companions(index, frame.deformation, report.offset)
            arrays = [self._series.warped(index, step.result), *others]
            self._difference.add(index, frame.comparison(self._options).difference())
            self._sum += arrays[0] * report.converged
            self._frames[index] = frame
        for stack, array in zip(self._warped, arrays, strict=True):
            stack.add(index, array)

    def _read_deformation(self, index: int) -> Deformation:
        assert self._result is not None
        deformation = self._result.deformations[index]
        assert deformation is not None  # only a finished frame is asked for
        return deformation

    def _input(self, index: int) -> SolverInput:
        template, template_mask = self._series.resampled(index)
        masks = {"mask": self._mask, "template_mask": template_mask}
        return (self._reference, template), {name: mask for name, mask in masks.items() if mask is not None}

    def registration(self, flag: str, *, preview: bool = False) -> Registration:
        return self.template.registration(
            dict(self._frames), flag, preview=preview, failures=dict(self._failures)
        )

    def layers(self, registration: Registration) -> Iterator[Any]:
        yield from self.template.specs(registration, [stack.array() for stack in self._warped])
        yield maps.difference_spec(registration, self._difference.array(), self._reference)
        if not registration.preview:
            yield maps.sum_spec(registration, self._sum, self.template.layers[0], self.template.gain)
        yield DrawGrid(registration)


def _as_it_is(aligned: AlignedImage, index: int) -> np.ndarray:
    try:
        return unwarped(aligned, index)
    except InputError:  # the frame's own report will tell
        return np.zeros((aligned.source.header.channels, *aligned.shape))


def run_series(request: RunRequest, job: Job, saved: SavedRun | None = None) -> Iterator[Any]:
    start, choice = time.perf_counter(), request.choice
    yield Progress(0, "Reading the layers…")
    inputs = ChosenInputs(choice)
    if not choice.template.has(inputs.grid.time_axis or 0):
        raise InputError(
            f"The template “{choice.template.name}” is not a series. Swap the two layers, or choose another."
        )
    if inputs.landmarks() is not None:
        raise InputError("Landmarks guide one pair of images, not a series. Choose no landmarks.")
    reference, masks = inputs.template if inputs.reference_is_a_frame else inputs.reference, inputs.masks
    series = ImageSeries(reference, inputs.template, request.options, choice.reference_time, **masks)
    steps = series.iterate(output=request.folder, overwrite=request.overwrite, stop=lambda: job.cancelled)
    compile_shapes()
    outputs, throttle = _SeriesOutputs(request, inputs, series, masks.get("mask")), Throttle(job)
    reports: list[FrameReport] = []
    resumed = 0
    for step in steps:
        reports.append(report := step.frame)
        resumed += step.resumed
        outcome = "Failed." if report.residual is None else mismatch_clause(*fit_of(report).mismatch)
        yield Progress(
            step.progress, f"{step.finished} of {step.total} frames. Frame {report.index}: {outcome}"
        )
        outputs.add(step)
        if job.cancelled:
            break
        if step.finished < series.count and report.residual is not None and throttle.is_due(step.progress):
            yield from throttle.timed(outputs.layers(outputs.registration(UNFINISHED, preview=True)))
    if all(report.residual is None for report in reports):
        if reports and not job.cancelled:
            raise InputError(f"No frame could be registered. Frame {reports[0].index}: {reports[0].message}")
        return
    registration, seconds = outputs.registration(_flag(reports, series.count)), time.perf_counter() - start
    yield from outputs.layers(registration)
    notes = [
        *_remarks(reports, series.count),
        *(() if inputs.box else series.warnings()),
        *inputs.notes(outputs.template.gain),
    ]
    notes += [f"{counted(resumed, 'frame')} had been finished earlier."] * bool(resumed)
    verdict = _verdict(registration, reports, seconds)
    yield RunSummary(registration, verdict, notes, _call(request, inputs, series), _doubts(reports))


def _flag(reports: list[FrameReport], count: int) -> str:
    if len(reports) < count:
        return UNFINISHED
    if not all(report.converged for report in reports):
        return NOT_CONVERGED
    return DOUBTFUL if any(report.doubts for report in reports) else ""


def _verdict(registration: Registration, reports: list[FrameReport], seconds: float) -> str:
    converged, folds = sum(r.converged for r in reports), sum(r.folded_cells for r in reports)
    mismatch = f"Mismatch {words}. " if (words := series_mismatch_words(reports)) else ""
    return (
        f"{mismatch}{ending(registration.flag)}: {converged} of {registration.grid.frame_count} frames "
        f"converged, {folds_words(folds)}, {seconds:.1f}\xa0s."
    )


def _doubts(reports: list[FrameReport]) -> tuple[str, ...]:
    """One of each kind, with the frames that have it."""
    found: dict[str, list[tuple[int, Doubt]]] = {}
    for report in reports:
        for doubt in report.doubts:
            found.setdefault(doubt.kind or doubt, []).append((report.index, doubt))
    doubts = []
    for (index, doubt), *others in found.values():
        more = f" and {len(others)} more" * bool(others)
        doubts.append(doubt.prefixed(f"Frame {index}{more}: "))
    return tuple(doubts)


def _remarks(reports: list[FrameReport], count: int) -> list[str]:
    lines = []
    for troubles in (
        [f"Frame {r.index}: {r.message}" for r in reports if not r.converged],
        [f"Frame {r.index}: {' '.join(r.warnings)}" for r in reports if r.warnings],
    ):
        lines += troubles[:_MOST_FRAMES_NAMED]
        if (more := len(troubles) - _MOST_FRAMES_NAMED) > 0:
            lines.append(f"Likewise {counted(more, 'more frame')}.")
    if sum(report.converged for report in reports) < count:
        lines.append("The sum holds the frames that converged. A frame that failed is zero.")
    if len(reports) < count:
        lines.append("The frames that were not reached are shown unregistered.")
    return lines


def _call(request: RunRequest, inputs: ChosenInputs, series: ImageSeries) -> str:
    """Empty where the widget had to prepare the frames."""
    choice, grid = request.choice, inputs.grid
    frames = calls.expression("template", choice.template, grid, choice.template_channel, None)
    reference = calls.expression(
        "reference", choice.reference, grid, choice.reference_channel, choice.reference_time
    )
    is_plain = series.aligned_model.alignment.is_identity and choice.mask is choice.template_mask is None
    if not (frames and reference and is_plain) or (grid.time_axis or 0) > grid.space[0]:
        return ""
    arguments = calls.keywords(series.geometry.spacing, request.options)
    return (
        f"from napari_massreg import register_series\n\nseries = {frames}\n"
        f"reference = {reference if series.index is None else series.index}\n"
        f"result = register_series(series, reference, {arguments})\n"
    )
