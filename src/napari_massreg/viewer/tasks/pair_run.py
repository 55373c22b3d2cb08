"""Register one pair, or bring a saved one back, and yield its progress and its layers."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.lazy import computed
from ...large import limits
from ...large.result import LargeResult
from ...options import Options
from ...result import Record, Result, Step
from ...workflows import report
from ...workflows.large_pair import LargePair, pair_type
from ...workflows.pair import ImagePair
from ...workflows.saved import open_deformation
from ...workflows.tiles import middle_tile
from ...workflows.verdict import verdict_of
from ...workflows.wording import residual_words
from ..layers.choice import ChosenInputs
from ..run_folder import SavedRun
from ..views import maps
from ..views.figures import ending, energy_words, fit_of, folds_words, mismatch_clause, remarks
from ..views.lines import compile_shapes
from ..views.places import counted
from ..views.registered import FitSummary, FrameResult, Registration
from ..views.sides import Side
from . import calls, large_run
from .carrying import TemplateOutputs, unwarped
from .messages import DrawGrid, Progress, RunFigures, RunRequest, RunSummary
from .throttle import Throttle
from .worker import Job

_ARRAYS_HELD = 24  # a result keeps about so many arrays of the images' size, in double precision
_SAME_MISMATCH = 1e-4  # relative; a saved run whose layers are this close to its report is the same run


def read_pair(request: RunRequest) -> tuple[ChosenInputs, ImagePair]:
    inputs = ChosenInputs(request.choice)
    guides = {"landmarks": inputs.landmarks(), **inputs.masks}
    make_pair = pair_type(inputs.reference, inputs.template, request.options)
    return inputs, make_pair(inputs.reference, inputs.template, request.options, **guides)


class _PairOutputs:
    def __init__(self, request: RunRequest) -> None:
        self._request = request
        self._inputs, self.pair = read_pair(request)
        self._template = TemplateOutputs(request, self._inputs, self.pair.aligned)

    def solver_input(self) -> tuple[tuple[np.ndarray, np.ndarray], dict[str, Any]]:
        return self.pair.images, self.pair.keywords

    def of_result(self, result: Result, *, preview: bool) -> Iterator[Any]:
        frame = FrameResult(
            lambda: result.deformation, self.solver_input, fit_of(result), result, lambda: result.mass_change
        )
        if isinstance(self.pair, LargePair) and isinstance(result, LargeResult):
            return self.large_layers(frame, large_run.of_result(self.pair, result))
        return self.layers(frame, self.pair.warped(result), result.difference, preview=preview)

    def large_layers(self, frame: FrameResult, large: large_run.LargeOutputs) -> Iterator[Any]:
        return self.layers(replace(frame, large=large.images), large.warped, large.difference)

    def layers(
        self, frame: FrameResult, warped: Any, difference: Any, *, preview: bool = False
    ) -> Iterator[Any]:
        """The images are arrays, or pyramids. All is computed before the first layer is yielded."""
        template, frame = self._template, replace(frame, load_channels=self.pair.guides)
        assert frame.fit is not None
        registration = self.registration = template.registration({0: frame}, frame.fit.flag, preview=preview)
        specs, aligned = list(template.specs(registration, warped)), self.pair.aligned
        if frame.large is None:
            specs.append(maps.difference_spec(registration, difference, self.pair.images[0]))
        elif difference is not None:
            box = middle_tile(aligned.shape)  # it tells the noise, which a binned image hides
            spec = maps.difference_spec(
                registration, difference, self.pair.images[0][box], computed(difference[0][box])
            )
            specs.append(spec)
        if template.lies_elsewhere:
            as_solved = template.own_channels(
                large_run.unwarped_pyramid(aligned) if frame.large else unwarped(aligned, 0)
            )
            specs.append(
                maps.aligned_template_spec(registration, as_solved, template.layers[0], template.gain)
            )
        yield from specs
        hidden = template.layers if template.lies_elsewhere else ()
        yield DrawGrid(registration, {layer.identity: Side.NEITHER for layer in hidden})

    def summary(
        self, clause: str, notes: Sequence[str], details: str, known: Mapping[str, Any] | None = None
    ) -> RunSummary:
        """Of the last `layers`. ``clause`` ends the status line, and ``known`` are `report.statistics`."""
        registration: Registration = self.registration
        inputs, pair, frame = self._inputs, self.pair, registration.frames[0]
        assert frame.fit is not None
        stored = frame.result if isinstance(frame.result, LargeResult) else None
        known = known or report.statistics(frame.deformation, stored)
        fit, folds, least = frame.fit, int(known["folded_cells"]), float(known["jacobian"]["min"])
        pixels = pair.images[0].size if frame.large is None else limits.LIMITS.overview[len(pair.spacing)]
        arrays = _ARRAYS_HELD * pair.template.guiding_channels + pair.template.header.channels
        return RunSummary(
            registration,
            f"{mismatch_clause(*fit.mismatch)}{ending(fit.flag)}: {folds_words(folds)}{clause}",
            # The warnings weigh the whole template, which is what cutting to a mask spares.
            [*notes, *(() if inputs.box else pair.warnings), *inputs.notes(self._template.gain)],
            calls.pair_call(self._request, inputs, pair),
            fit.doubts,
            details,
            RunFigures(fit.mismatch[1], fit.energy, least, folds),
            8 * pixels * arrays,
        )


def run_pair(request: RunRequest, job: Job) -> Iterator[Any]:
    """Every run starts afresh, so that its result depends on nothing but its inputs and options."""
    start = time.perf_counter()
    yield Progress(0, "Reading the layers…")
    outputs = _PairOutputs(request)
    steps = outputs.pair.iterate()
    compile_shapes()
    if job.cancelled:
        return
    throttle, is_large = Throttle(job, outputs.pair.images[0].size), isinstance(outputs.pair, LargePair)
    said = "", ""
    for step in steps:
        text = f"Level {step.level} ({'×'.join(map(str, step.shape))} pixels), iteration {step.iteration}…"
        figures = f"Residual {step.residual:.2g}, energy {step.energy:.4g}."
        if is_large and ((text, figures) == said or not step.iteration):
            yield Progress(step.progress, f"Working block by block: {step.progress:.0%}…")
        else:
            yield Progress(step.progress, text, step, figures)
        said = text, figures
        if job.cancelled and is_large:  # an unfinished result would have to be warped whole
            return
        if job.cancelled:
            break
        if step.progress < 1 and not is_large and throttle.is_due(step.progress):
            yield from throttle.timed(_preview(outputs, step))
    result, seconds = step.result, time.perf_counter() - start
    yield from outputs.of_result(result, preview=False)
    seconds = time.perf_counter() - start if is_large else seconds  # its channels take long to warp
    details = _details(len(result.history), result.residual, result.energy, result.options)
    yield outputs.summary(f", {seconds:.1f}\xa0s.", remarks(result), details)


def _preview(outputs: _PairOutputs, step: Step) -> Iterator[Any]:
    """A generator, so that the throttle also times the making of the step's result."""
    yield from outputs.of_result(step.result, preview=True)


def reopen_pair(request: RunRequest, job: Job, saved: SavedRun) -> Iterator[Any]:
    """The layers of a saved run, made again from its deformation and the images that came back with it."""
    yield Progress(0, "Opening the run…")
    outputs, content = _PairOutputs(request), saved.content
    pair, deformation = outputs.pair, open_deformation(saved.folder).deformation
    compile_shapes()
    with saved.reading():
        if deformation.shape != pair.images[0].shape:
            raise ValueError("its deformation does not fit its images")
        doubts, in_effect = report.doubts_in(content), saved.options_in_effect()
        before, after, residual, energy = (
            math.nan if content.get(name) is None else float(content[name])
            for name in ("mismatch_before", "mismatch_after", "residual", "energy")
        )
        flag = verdict_of(content["status"], doubts).flag
        fit = FitSummary(
            flag,
            (before, after),
            residual,
            energy,
            doubts,
            content["offset"],
            keeps_mass=content.get("keeps_mass", True),
            match=in_effect.match,
        )
        records = [Record(**each | {"shape": tuple(each["shape"])}) for each in content["history"]]
    for record in records:
        yield Progress(1, "Opening the run…", record)
    frame = FrameResult(lambda: deformation, outputs.solver_input, fit)
    notes = [*saved.given.warnings, *[content.get("message", "")] * (not fit.converged)]
    details, clause = (
        _details(len(records), residual, energy, in_effect),
        f". Opened from “{saved.folder.name}”.",
    )
    if isinstance(pair, LargePair):
        with saved.reading():
            large = large_run.of_saved(pair, saved, deformation, fit)
            known = {
                "folded_cells": int(content["folded_cells"]),
                "jacobian": {"min": float(content["jacobian"]["min"])},
            }
        yield from outputs.large_layers(frame, large)
        yield outputs.summary(clause, notes, details, known)
        return
    comparison = frame.comparison(request.options)
    difference = comparison.difference()
    yield from outputs.layers(
        frame, pair.carried(deformation, fit.offset, keeps_mass=fit.keeps_mass), difference
    )
    is_comparable = math.isfinite(after) and not pair.template.how.all_channels  # which pools the channels
    if is_comparable and not math.isclose(comparison.mismatch(difference), after, rel_tol=_SAME_MISMATCH):
        notes.append(
            "These layers differ from the saved images: an input has changed, or the run read it in a way "
            "that this panel has no control for. The images in the folder are the run's own."
        )
    yield outputs.summary(clause, notes, details)


def _details(iterations: int, residual: float, energy: float, options: Options) -> str:
    alpha = f", α = {options.alpha:.3g}" if options.alpha else ""
    work = f"{counted(iterations, 'iteration')}, energy {energy_words(energy)}{alpha}"
    return f"{work}, {residual_words(residual, options)}."
