"""Register one pair, and yield its progress and its layers."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...result import Result, Step
from ...workflows.pair import ImagePair
from ..layers.choice import ChosenInputs
from ..views import maps
from ..views.figures import fit_of, remarks, verdict
from ..views.lines import compile_shapes
from ..views.registered import FrameResult, Registration
from ..views.sides import Side
from . import calls
from .carrying import TemplateOutputs, unwarped
from .messages import DrawGrid, Progress, RunRequest, RunSummary
from .throttle import Throttle
from .worker import Job


def describe(step: Step) -> str:
    size = "×".join(map(str, step.shape))
    return (
        f"Level {step.level} ({size}), iteration {step.iteration}: "
        f"residual {step.residual:.2g}, energy {step.energy:.4g}"
    )


def run_pair(request: RunRequest, job: Job) -> Iterator[Any]:
    start = time.perf_counter()
    yield Progress(0, "Reading the layers…")
    inputs = ChosenInputs(request.choice)
    pair = ImagePair(
        inputs.reference, inputs.template, request.options, landmarks=inputs.landmarks(), **inputs.masks
    )
    outputs, initial = TemplateOutputs(request, inputs, pair.aligned), _warm_start(request, pair)
    steps = pair.iterate(initial)
    compile_shapes()
    if job.cancelled:
        return

    def registration_of(result: Result, *, preview: bool) -> Registration:
        frame = FrameResult(
            lambda: result.deformation,
            lambda: (pair.images, pair.keywords),
            fit_of(result),
            result,
            lambda: result.mass_change,
        )
        return outputs.registration({0: frame}, fit_of(result).flag, preview=preview)

    def layers(registration: Registration, result: Result) -> Iterator[Any]:
        others = outputs.warped_companions(0, result.deformation, result.offset)
        yield from outputs.specs(registration, [pair.warped(result), *others])
        yield maps.difference_spec(registration, result.difference, pair.images[0])
        if outputs.lies_elsewhere:
            yield maps.aligned_template_spec(
                registration, unwarped(pair.aligned, 0), outputs.layers[0], outputs.gain
            )
        yield DrawGrid(
            registration, {layer.identity: Side.NEITHER for layer in outputs.layers if outputs.lies_elsewhere}
        )

    def preview(step: Step) -> Iterator[Any]:
        yield from layers(registration_of(step.result, preview=True), step.result)

    throttle = Throttle(job, pair.images[0].size)
    for step in steps:
        yield Progress(step.progress, describe(step), step)
        if job.cancelled:
            break
        if step.progress < 1 and throttle.is_due(step.progress):
            yield from throttle.timed(preview(step))
    result = step.result
    registration, seconds = registration_of(result, preview=False), time.perf_counter() - start
    yield from layers(registration, result)
    # The warnings weigh the whole template, which is what cutting to a mask spares.
    notes = [*remarks(result), *(() if inputs.box else pair.warnings), *inputs.notes(outputs.gain)]
    notes += ["Started from the previous result."] * (initial is not None)
    yield RunSummary(
        registration, verdict(result, seconds), notes, _call(request, inputs, pair), result.doubts
    )


def _warm_start(request: RunRequest, pair: ImagePair) -> Result | None:
    """The earlier result, if μ or λ is all that has changed."""
    earlier, options = request.earlier, request.options
    if earlier is None or earlier.frame.load_input is None or options == earlier.options:
        return None
    images, keywords = earlier.frame.load_input()
    same = (
        replace(earlier.options, mu=options.mu, lam=options.lam) == options
        and earlier.frame.deformation.spacing == pair.spacing
        and keywords.keys() == pair.keywords.keys()
        and all(map(np.array_equal, keywords.values(), pair.keywords.values()))
        and all(np.array_equal(*both, equal_nan=True) for both in zip(images, pair.images, strict=True))
    )
    return earlier.frame.result if same else None


def _call(request: RunRequest, inputs: ChosenInputs, pair: ImagePair) -> str:
    choice, arguments = request.choice, calls.keywords(pair.spacing, request.options)
    reference = calls.expression("reference", choice.reference, inputs.grid, choice.reference_channel)
    template = calls.expression("template", choice.template, inputs.grid, choice.template_channel)
    if reference and template and pair.aligned.alignment.is_identity and inputs.box is None:
        images = f"reference = {reference}\ntemplate = {template}"
    else:
        images = (
            'reference, template = {warped}.metadata["images"]  # on one grid, as the widget prepared them'
        )
    arguments += ', **{warped}.metadata["keywords"]' * bool(pair.keywords)
    call = f"result = register(reference, template, {arguments})"
    return f"from napari_massreg import register\n\n{images}\n{call}\n"
