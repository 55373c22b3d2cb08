"""Register every frame of a series, or bring a saved one back, and yield the progress and the stacks."""

import math
import time
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from ...assess.doubt import Doubt
from ...errors import InputError
from ...series import FrameReport, SeriesResult, open_series
from ...series.frame import FAILED
from ...series.result import store_of
from ...series.run import MEAN
from ...workflows.frames import ImageSeries
from ...workflows.movie import kind_of, movie_notes, score_words
from ...workflows.verdict import Verdict, verdict_of
from ...workflows.wording import residual_words, series_mismatch_words
from ..layers.choice import ChosenInputs
from ..run_folder import SavedRun
from ..views.figures import ending, fit_of, folds_words, mismatch_clause
from ..views.lines import compile_shapes
from ..views.places import counted
from ..views.registered import UNFINISHED, Registration
from . import calls
from .messages import Progress, RunFigures, RunRequest, RunSummary
from .series_layers import SeriesLayers
from .throttle import Throttle
from .worker import Job

_MOST_FRAMES_NAMED = 3
_LEARNING_SHARE = 0.2  # of a movie's progress bar
_PROGRESS_SECONDS = 0.05  # between two lines of progress; a movie may finish hundreds of frames in that time
_MOST_FRAMES_SEARCHED = 16  # for the least volume ratio
_BYTES_HELD = 32  # for each pixel of a frame that is kept in memory, with its map


def _read_series(request: RunRequest) -> tuple[ChosenInputs, ImageSeries]:
    choice, inputs = request.choice, ChosenInputs(request.choice)
    if not choice.template.has(inputs.grid.time_axis or 0):
        raise InputError(
            f"The template “{choice.template.name}” is not a series. Swap the two layers, or choose another."
        )
    if inputs.landmarks() is not None:
        raise InputError("Landmarks guide one pair of images, not a series. Choose no landmarks.")
    reference = (
        MEAN if choice.to_mean else inputs.template if inputs.reference_is_a_frame else inputs.reference
    )
    frame = choice.reference_time if inputs.reference.frames > 1 else 0
    return inputs, ImageSeries(reference, inputs.template, request.options, frame, **inputs.masks)


def run_series(request: RunRequest, job: Job) -> Iterator[Any]:
    start = time.perf_counter()
    yield Progress(0, "Reading the layers…")
    inputs, series = _read_series(request)
    share = _LEARNING_SHARE * series.is_movie

    def learning(progress: float) -> None:
        job.send(Progress(share * progress, "Building the reference from the frames…"))

    steps = series.iterate(
        output=request.folder, overwrite=request.overwrite, stop=lambda: job.cancelled, learning=learning
    )
    compile_shapes()
    layers, throttle = SeriesLayers(request, inputs, series), Throttle(job)
    reports: list[FrameReport] = []
    resumed, told = 0, -math.inf
    for step in steps:
        reports.append(report := step.frame)
        resumed += step.resumed
        layers.add(report, step.result)
        if time.perf_counter() - told > _PROGRESS_SECONDS:
            outcome = "Failed." if report.status == FAILED else mismatch_clause(*fit_of(report).mismatch)
            text = f"{step.finished} of {step.total} frames."
            text += "" if series.is_movie else f" Frame {report.index}: {outcome}"
            yield Progress(share + (1 - share) * step.progress, text)
            told = time.perf_counter()
        if job.cancelled and not series.is_movie:  # a movie stops by itself, at the end of a block
            break
        if step.finished < series.count and report.status != FAILED and throttle.is_due(step.progress):
            yield from throttle.timed(layers.layers(layers.registration(UNFINISHED, preview=True)))
    if all(report.status == FAILED for report in reports):
        if reports and not job.cancelled:
            raise InputError(f"No frame could be registered. Frame {reports[0].index}: {reports[0].message}")
        return
    notes = [f"{counted(resumed, 'frame')} had been finished earlier."] * bool(resumed)
    yield from _ending(
        request, inputs, series, layers, reports, f", {time.perf_counter() - start:.1f}\xa0s.", notes
    )


def reopen_series(request: RunRequest, job: Job, saved: SavedRun) -> Iterator[Any]:
    """The layers of a saved series, from its folder and the frames that came back with it."""
    yield Progress(0, "Opening the run…")
    (inputs, series), result = _read_series(request), open_series(saved.folder)
    if store_of(result).shape != (series.count, *series.geometry.grid):
        raise InputError(f"The frames of the run in {saved.folder} do not fit its images any more.")
    compile_shapes()
    layers, reports = SeriesLayers(request, inputs, series), list(result.frames)
    for report in reports:
        layers.add(report, result)
        if job.cancelled:
            return
    if all(report.status == FAILED for report in reports):
        raise InputError(f"No frame of the series in {saved.folder} is finished. Run it again to resume.")
    clause = f". Opened from “{saved.folder.name}”."
    yield from _ending(request, inputs, series, layers, reports, clause, list(saved.given.warnings))


def _ending(
    request: RunRequest,
    inputs: ChosenInputs,
    series: ImageSeries,
    layers: SeriesLayers,
    reports: list[FrameReport],
    clause: str,
    notes: list[str],
) -> Iterator[Any]:
    """The last layers, and the summary. ``clause`` ends the status line."""
    registration, result = layers.registration(_verdict(reports, series.count).flag), layers.result
    yield from layers.layers(registration)
    converged, folds = sum(r.converged for r in reports), sum(r.folded_cells for r in reports)
    mismatch = series_mismatch_words(reports)
    lead = score_words(result) if series.is_movie else mismatch and f"Mismatch {mismatch}"
    verdict = (
        f"{ending(registration.flag)}: {converged} of {series.count} frames converged, {folds_words(folds)}"
    )
    notes = [
        *_remarks(reports, series.count),
        *(_movie_remarks(result) if series.is_movie else ()),
        *(() if inputs.box else series.warnings()),
        *inputs.notes(layers.template.gain),
        *notes,
    ]
    residual = residual_words(max(report.residual or 0.0 for report in reports), request.options)
    held = (
        math.prod(inputs.grid.shape)
        * _BYTES_HELD
        * (1 if request.folder or series.is_movie else series.count)
    )
    yield RunSummary(
        registration,
        f"{lead}. " * bool(lead) + verdict + clause,
        notes,
        calls.series_call(request, inputs, series),
        _doubts(reports),
        "" if series.is_movie else f"In the worst frame, {residual}.",
        _figures(registration, reports),
        held,
    )


def _verdict(reports: list[FrameReport], count: int) -> Verdict:
    if len(reports) < count:
        return Verdict.UNFINISHED
    if not all(report.converged for report in reports):
        return Verdict.NOT_CONVERGED
    return verdict_of("converged", [doubt for report in reports for doubt in report.doubts])


def _figures(registration: Registration, reports: list[FrameReport]) -> RunFigures:
    """The least volume ratio is sought in the frames of most energy, since it needs each one's dense map."""
    solved = [report for report in reports if report.status != FAILED]
    moved = [report for report in solved if report.iterations] or solved

    def typical(values: list[float | None]) -> float:
        return median(known) if (known := [value for value in values if value is not None]) else math.nan

    strained = sorted(moved, key=lambda report: report.energy or 0.0)[-_MOST_FRAMES_SEARCHED:]
    return RunFigures(
        typical([report.mismatch_after for report in moved]),
        typical([report.energy for report in moved]),
        min(float(registration.frames[report.index].deformation.jacobian.min()) for report in strained),
        sum(report.folded_cells for report in reports),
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


def _movie_remarks(result: SeriesResult) -> list[str]:
    warp = "keep their amounts" if kind_of(result) == "density" else "keep their values"
    return [
        f"Every frame saw {np.mean(result.valid):.0%} of the view. The frames {warp}.",
        *movie_notes(result),
    ]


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
