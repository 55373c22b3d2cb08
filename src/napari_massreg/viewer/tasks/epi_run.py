"""Correct a pair of EPI scans with opposite phase encoding, and yield the progress and the layers."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...workflows.aligned import AlignedImage
from ...workflows.colours import MapScale, reach
from ...workflows.epi.encoding import PhaseEncoding, read_encoding
from ...workflows.epi.pair import EpiCorrection, EpiPair
from ..layers.choice import ChosenInputs
from ..layers.snapshot import LayerSnapshot
from ..views import maps
from ..views.figures import ending, mismatch_clause
from ..views.lines import compile_shapes
from ..views.outputs import LayerSpec
from ..views.registered import DOUBTFUL, NOT_CONVERGED, FitSummary, FrameResult, Registration, TemplateLayers
from ..views.sides import Side
from .messages import DrawGrid, Progress, RunFigures, RunRequest, RunSummary
from .worker import Job

_REMEDY = "Choose it under Encoding."
_ARRAYS_HELD = 16  # of the scans' size, in double precision


class _Cancelled(Exception):
    pass


def run_epi(request: RunRequest, job: Job) -> Iterator[Any]:
    start, choice = time.perf_counter(), request.choice
    yield Progress(0, "Reading the layers…")
    if choice.reference.identity == choice.template.identity:
        raise InputError("EPI correction needs two scans. Choose one as Reference and the other as Template.")
    inputs, encodings = ChosenInputs(choice), encodings_of(request)
    pair = EpiPair([inputs.reference, inputs.template], encodings)
    if pair.up is inputs.template:  # the results lie on that scan
        swapped = replace(
            choice,
            reference=choice.template,
            template=choice.reference,
            reference_channel=choice.template_channel,
            template_channel=choice.reference_channel,
        )
        inputs = ChosenInputs(swapped)
        pair = EpiPair([inputs.reference, inputs.template], encodings[::-1])

    def report(fraction: float) -> None:
        if job.cancelled:
            raise _Cancelled
        job.send(Progress(fraction, "Fitting the shift…"))

    try:
        correction = pair.correct(report)
    except _Cancelled:
        return
    yield Progress(1, "Adding the layers…")
    compile_shapes()
    result, seconds = correction.result, time.perf_counter() - start
    flag = NOT_CONVERGED if not result.converged else DOUBTFUL * bool(result.doubts)
    fit = FitSummary(flag, (result.mismatch_before, result.mismatch_after), doubts=result.doubts)
    up, down = inputs.choice.reference, inputs.choice.template
    # Each scan has a deformation of its own, with which Inspect corrects a series of that direction.
    for direction, layer, scan in (("down", down, pair.down), ("up", up, pair.up)):
        deformation, aligned = result.deformation(direction), AlignedImage.onto(scan, pair.grid, pair.up.name)
        image = np.nan_to_num(aligned.resampled(0, request.options)[0])
        frame = FrameResult.held(deformation, ((result.corrected, image), {}), fit)
        registration = Registration(
            layer.name,
            inputs.grid.timeless(),
            {0: frame},
            flag=flag,
            from_run=True,
            template=TemplateLayers((layer,)),
            run=request.run,
            scan="down" * (direction == "down"),
        ).in_group(request.group)
        yield _image(
            registration, "warped", f"corrected {layer.name}", deformation.warp(image), layer, visible=False
        )
    yield _image(
        registration, "warped combined", "corrected, from both scans", result.corrected, up, visible=True
    )
    yield from _maps(registration, correction, pair.encodings[0].direction)
    yield DrawGrid(registration, {up.identity: Side.TEMPLATE, down.identity: Side.NEITHER})
    largest = np.abs(result.shift).max()
    verdict = f"{ending(flag)}: shifts of up to {largest:.3g} voxels, {seconds:.1f}\xa0s."
    verdict = mismatch_clause(*fit.mismatch) + verdict
    movement = (
        f"Between the scans, the head moved {result.translation:.2g} {inputs.grid.unit_symbol} and turned "
        f"{result.rotation:.2g}°. To correct a series, apply the deformation of the scan with its direction."
    )
    deformation = registration.frames[0].deformation
    figures = RunFigures(
        result.mismatch_after, math.nan, float(deformation.jacobian.min()), int(deformation.folded.sum())
    )
    notes, held = [movement, *correction.warnings], 8 * _ARRAYS_HELD * result.corrected.size
    yield RunSummary(registration, verdict, notes, "", result.doubts, figures=figures, bytes_held=held)


def encodings_of(request: RunRequest) -> list[PhaseEncoding]:
    """Of the reference and of the template."""
    given = None if request.direction is None else PhaseEncoding(request.direction, request.readout_time)
    encodings = []
    for layer, own in (
        (request.choice.reference, given),
        (request.choice.template, given and given.reversed()),
    ):
        if layer.origin is not None:
            own = read_encoding(
                layer.origin.image.path, own.direction if own else None, request.readout_time, _REMEDY
            )
        if own is None:
            raise InputError(
                f"The phase-encoding direction of “{layer.name}” is not known: it has no file. {_REMEDY}"
            )
        encodings.append(own)
    return encodings


def _image(
    registration: Registration, role: str, name: str, array: np.ndarray, like: LayerSnapshot, *, visible: bool
) -> LayerSpec:
    data, placement = registration.grid.embedded(array)
    look = maps.look_of(like)
    return LayerSpec(
        registration,
        role,
        name,
        data,
        placement,
        "image",
        look["style"] | {"rgb": False, "visible": visible},
        look["fitted"],
    )


def _maps(registration: Registration, correction: EpiCorrection, direction: str) -> Iterator[LayerSpec]:
    for role, name, values, title in (
        (
            "shift",
            "shift (voxels)",
            correction.field.shift,
            f"Shift of a scan with direction {direction[0]}, in voxels",
        ),
        ("field", "field (Hz)", correction.field.hertz, "Off-resonance field, in Hz"),
    ):
        if values is not None:
            limit = reach(values, 0.1)
            spec = maps.coloured(
                registration, registration.grid, name, values, MapScale(title), (-limit, limit)
            )
            yield replace(spec, role=role, style=spec.style | {"visible": False})
