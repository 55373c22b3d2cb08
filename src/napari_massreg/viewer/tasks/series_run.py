"""Register every frame of a series, and yield the progress and the stacks."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...result import Status
from ...series import FrameReport, SeriesStep, iterate_series
from ..layers.pair import Pair
from ..layers.reading import Reading
from ..views import maps
from ..views.figures import flag_for
from ..views.lines import compile_shapes
from ..views.places import counted
from ..views.registered import FitSummary, FrameResult, Registration
from . import calls
from .messages import DrawGrid, Progress, RunSummary
from .pair_run import RunRequest
from .throttle import Throttle
from .worker import Job

_MOST_FRAMES_NAMED = 3


class _Frames:
    """The series as the solver takes it. A frame is read when it is asked for."""

    def __init__(self, pair: Pair, count: int) -> None:
        self._pair, self.shape = pair, (count, *pair.grid.shape)
        self._last: tuple[int, Reading] | None = None

    def reading(self, index: int) -> Reading:
        if self._last is None or self._last[0] != index:
            self._last = index, self._pair.read_template(index)
        return self._last[1]

    def __getitem__(self, index: int) -> np.ndarray:
        return self._pair.masked(self._pair.solved_channel(self.reading(index).array), self._pair.reference)


class _Stacks:
    """The finished frames."""

    def __init__(self, order: RunRequest, pair: Pair, count: int, first: Reading) -> None:
        self._order, self._pair = order, pair
        self.worst = first  # the reading that lost the most mass
        self.frames: dict[int, FrameResult] = {}
        self.warped = np.zeros((count, *first.array.shape))
        self.difference = np.zeros((count, *pair.grid.shape))

    def add(self, step: SeriesStep, reading: Reading) -> None:
        pair, report, deformation = self._pair, step.frame, step.result.deformations[step.frame.index]
        assert deformation is not None
        template = pair.solved_channel(reading.array)
        floor = min(0.0, float(template.min()), float(pair.reference.min()))
        if pair.mask is None and reading.array.shape == template.shape:
            self.warped[report.index] = step.result.warped[report.index]
        else:
            self.warped[report.index] = maps.warp_density(deformation, reading.array)
        target = pair.masked(pair.reference, template)
        moved, wanted = pair.solved_channel(self.warped[report.index]) - floor, target - floor
        self.difference[report.index] = moved * (wanted.sum() / moved.sum()) - wanted
        flag = flag_for(Status[report.status.upper()])
        fit = FitSummary(flag, report.residual or 0.0, report.energy or 0.0, self._order.options)
        self.frames[report.index] = FrameResult(deformation, (target, template), fit)
        self.worst = max(self.worst, reading, key=lambda each: each.outside)

    def registration(self, flag: str, *, preview: bool = False) -> Registration:
        return Registration(
            self._order.name, self._pair.grid, dict(self.frames), self._order.group, flag, preview
        )

    def specs(self, registration: Registration) -> Iterator[Any]:
        template, gain = self._order.choice.template, self.worst.gain
        yield maps.warped_spec(registration, self.warped, template, gain)
        yield maps.difference_spec(registration, self.difference, self._pair.reference)
        yield DrawGrid(registration)
        if not registration.preview:
            total = np.zeros(self.warped.shape[1:])
            for index, outcome in registration.frames.items():
                if outcome.fit is not None and not outcome.fit.flag:
                    total += self.warped[index]
            yield maps.sum_spec(registration, total, template, gain)


def run_series(order: RunRequest, job: Job) -> Iterator[Any]:
    start, choice = time.perf_counter(), order.choice
    yield Progress(0, "Reading the layers…")
    pair = Pair(choice)
    count = pair.grid.sizes[pair.grid.time_axis or 0]
    frames = _Frames(pair, count)
    own_frame = (
        choice.reference.data is choice.template.data and choice.reference_channel == choice.template_channel
    )
    reference = choice.reference_time if own_frame else pair.reference
    steps = iterate_series(
        frames, reference, pair.grid.spacing, options=order.options, stop=lambda: job.cancelled
    )
    compile_shapes()
    stacks, throttle = None, Throttle(job)
    reports: list[FrameReport] = []
    for step in steps:
        reports.append(report := step.frame)
        ending = (
            "failed"
            if report.residual is None
            else f"residual {report.residual:.2g}, energy {report.energy:.4g}"
        )
        yield Progress(
            step.progress, f"{step.finished} of {step.total} frames. Frame {report.index}: {ending}"
        )
        if report.residual is None:
            continue
        reading = frames.reading(report.index)
        stacks = stacks or _Stacks(order, pair, count, reading)
        stacks.add(step, reading)
        if step.finished < count and throttle.is_due(step.progress):
            yield from throttle.timed(stacks.specs(stacks.registration("unfinished", preview=True)))
    if stacks is None:
        if reports:
            raise InputError(f"No frame could be registered. Frame {reports[0].index}: {reports[0].message}")
        return
    flag = (
        "unfinished" if len(reports) < count else "" if all(r.converged for r in reports) else "not converged"
    )
    registration, seconds = stacks.registration(flag), time.perf_counter() - start
    yield from stacks.specs(registration)
    notes = [*_remarks(reports, count), *pair.notes(stacks.worst)]
    yield RunSummary(
        registration,
        _verdict(flag, reports, count, seconds),
        notes,
        _call(order, pair, stacks.worst, own_frame),
    )


def _verdict(flag: str, reports: list[FrameReport], count: int, seconds: float) -> str:
    converged, folds = sum(r.converged for r in reports), sum(r.folded_cells for r in reports)
    residual = max(report.residual or 0.0 for report in reports)
    return (
        f"{flag.capitalize() or 'Converged'}: {converged} of {count} frames converged, largest residual "
        f"{residual:.2g}, {counted(folds, 'folded cell')}, {seconds:.1f} s."
    )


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
        lines.append("The sum holds the frames that converged. A frame that was not registered is zero.")
    return lines


def _call(order: RunRequest, pair: Pair, reading: Reading, own_frame: bool) -> str:
    choice, grid = order.choice, pair.grid
    if reading.resampled or pair.mask is not None or (grid.time_axis or 0) > grid.space[0]:
        return ""
    series = calls.expression(
        "template", choice.template, reading, grid, choice.template_channel, all_times=True
    )
    reference = calls.expression(
        "reference", choice.reference, pair.reference_reading, grid, choice.reference_channel
    )
    return (
        f"from napari_massreg import register_series\n\nseries = {series}\n"
        f"reference = {choice.reference_time if own_frame else reference}\n"
        f"result = register_series(series, reference, {calls.keywords(grid, order.options)})\n"
    )
