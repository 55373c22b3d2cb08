"""Register one pair, and yield its progress and its specs."""

import gc
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from uuid import UUID

import numpy as np

from ...options import Options
from ...registration import iterate, warm_up
from ...result import Result, Step
from ..layers.pair import InputChoice, Pair
from ..layers.reading import Reading
from ..views import maps
from ..views.figures import flag_for, remarks, verdict
from ..views.lines import compile_shapes
from ..views.registered import FitSummary, FrameResult, Registration
from . import calls
from .messages import DrawGrid, Progress, RunSummary
from .throttle import Throttle
from .worker import Job


@dataclass(frozen=True, eq=False)
class RunRequest:
    choice: InputChoice
    options: Options
    group: UUID
    earlier: "EarlierRun | None" = None

    @property
    def name(self) -> str:
        return f"{self.choice.template.name} → {self.choice.reference.name}"


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """A converged run, from which the next may start."""

    outcome: FrameResult
    options: Options  # as they were asked for, before a preset filled them in


@cache
def compile_kernels(ndim: int) -> None:
    compile_shapes()
    warm_up(ndim)
    gc.collect()  # the compiler's litter, now rather than in the same stall as a new layer


def describe(step: Step) -> str:
    size = "×".join(map(str, step.shape))
    return (
        f"Level {step.level} ({size}), iteration {step.iteration}: "
        f"residual {step.residual:.2g}, energy {step.energy:.4g}"
    )


def run_pair(order: RunRequest, job: Job) -> Iterator[Any]:
    start = time.perf_counter()
    yield Progress(0, "Reading the layers…")
    pair = Pair(order.choice)
    reading = pair.read_template()
    template = pair.solved_channel(reading.array)
    images = pair.masked(pair.reference, template), template
    initial = _warm_start(order, images, pair.grid.spacing)
    steps = iterate(*images, pair.grid.spacing, options=order.options, initial=initial)
    compile_shapes()
    if job.cancelled:
        return

    def registration_of(step: Step, *, preview: bool) -> Registration:
        result = step.result
        fit = FitSummary(flag_for(result.status), result.residual, result.energy, result.options)
        frames = {0: FrameResult(result.deformation, images, fit, result)}
        return Registration(order.name, pair.grid, frames, order.group, fit.flag, preview)

    def preview(step: Step) -> Iterator[Any]:
        yield from _specs(registration_of(step, preview=True), pair, reading, step.result)

    throttle = Throttle(job)
    for step in steps:
        yield Progress(step.progress, describe(step), step)
        if job.cancelled:
            break
        if step.progress < 1 and throttle.is_due(step.progress):
            yield from throttle.timed(preview(step))
    registration, result = registration_of(step, preview=False), step.result
    seconds = time.perf_counter() - start
    yield from _specs(registration, pair, reading, result)
    notes = [
        *remarks(result),
        *pair.notes(reading),
        *["Started from the previous result."] * (initial is not None),
    ]
    yield RunSummary(registration, verdict(result, seconds), notes, _call(order, pair, reading))


def _all_channels(result: Result, reading: Reading, channel: int) -> np.ndarray:
    """The template warped: the solved channel as the result has it, and the others alike."""
    if reading.array.ndim == result.warped.ndim:
        return result.warped
    warped = maps.warp_density(result.deformation, reading.array)
    warped[np.unravel_index(channel, warped.shape[: -result.warped.ndim])] = result.warped
    return warped


def _specs(registration: Registration, pair: Pair, reading: Reading, result: Result) -> Iterator[Any]:
    warped = _all_channels(result, reading, pair.choice.template_channel)
    yield maps.warped_spec(registration, warped, pair.choice.template, reading.gain)
    yield maps.difference_spec(registration, result.difference, pair.reference)
    yield DrawGrid(registration)


def _warm_start(
    order: RunRequest, images: tuple[np.ndarray, ...], spacing: tuple[float, ...]
) -> Result | None:
    """The earlier result, if μ or λ is all that has changed."""
    earlier, options = order.earlier, order.options
    if earlier is None or earlier.outcome.images is None or options == earlier.options:
        return None
    same = (
        replace(earlier.options, mu=options.mu, lam=options.lam) == options
        and earlier.outcome.deformation.spacing == spacing
        and all(map(np.array_equal, images, earlier.outcome.images))
    )
    return earlier.outcome.result if same else None


def _call(order: RunRequest, pair: Pair, reading: Reading) -> str:
    choice, grid = order.choice, pair.grid
    if reading.resampled or pair.mask is not None:
        images = (
            'reference, template = {warped}.metadata["images"]  # on one grid, as the widget prepared them'
        )
    else:
        reference = calls.expression(
            "reference", choice.reference, pair.reference_reading, grid, choice.reference_channel
        )
        template = calls.expression("template", choice.template, reading, grid, choice.template_channel)
        images = f"reference = {reference}\ntemplate = {template}"
    call = f"result = register(reference, template, {calls.keywords(grid, order.options)})"
    return f"from napari_massreg import register\n\n{images}\n{call}\n"
