"""``massreg register``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.alignment import Alignment
from ..io.formats import format_of
from ..io.geometry import Geometry
from ..registration import iterate
from ..result import Result, Step
from . import report
from .console import Exit, complain, progress_bar, warn
from .flags import add_registration_flags, options_of
from .outputs import ImageOutput, can_hold, check_free, exact_suffix, real_valued, staged
from .sources import Source, open_source

SUMMARY = "Register a template to a reference."

_FIELD = "displacement.nii.gz"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("reference", type=Path, help="The image that stays in place.")
    parser.add_argument("template", type=Path, help="The image that is warped.")
    reading = add_registration_flags(parser)
    reading.add_argument("--reference-frame", type=int, metavar="N", help="Frame of a series. Default: 0.")
    reading.add_argument(
        "--template-frame",
        type=int,
        metavar="N",
        help="Frame of a series. Default: frame 0 is registered, and all are warped alike.",
    )


def run(flags: Namespace) -> int:
    options = options_of(flags)
    reference, template = (open_source(path, flags).checked() for path in (flags.reference, flags.template))
    alignment = template.aligned_to(reference.geometry, reference.name)
    warped, jacobian = _image_outputs(reference, template, alignment)
    names = [name for output in (*warped, jacobian) for name in output.names] + [report.DEFORMATION, _FIELD]
    check_free(flags.output, [*names, report.NAME], flags.overwrite, [flags.reference, flags.template])

    fixed, moving = reference.mass(flags.reference_frame or 0), template.mass(flags.template_frame or 0)
    if (outside := template.mass_outside(moving, alignment)) == 1:
        raise InputError(
            f"By their headers, {template.name} lies wholly outside {reference.name}. "
            "To register them pixel on pixel, pass --ignore-geometry."
        )
    moving = alignment.resample(moving, template.has_concentrations)
    result = _followed(iterate(fixed, moving, alignment.reference.spacing, options=options), flags.quiet)

    @lru_cache(maxsize=1)
    def warped_frame(frame: int) -> np.ndarray:
        if alignment.is_identity and template.header.channels == 1 and frame == 0:
            return result.warped[None]
        frame += flags.template_frame or 0
        return template.warped(frame, alignment, result.deformation, offset=result.offset)[0]

    warnings = [*_input_warnings(reference, template, alignment, outside), *result.warnings]
    with staged(flags.output, flags.overwrite, last=report.NAME) as folder:
        for output in warped:
            warnings += output.write(folder, warped_frame)
        jacobian.write(folder, lambda _: result.deformation.jacobian[None])
        result.deformation.save(folder / report.DEFORMATION)
        field, notes = report.export_field(
            folder / _FIELD,
            result.deformation,
            _field_geometry(reference, template, alignment),
            flags.field_accuracy,
        )
        warnings += notes
        content = _described(result) | {
            "reference": reference.described(),
            "template": template.described(),
            "resampled": None if alignment.is_identity else _resampling(template, alignment, outside),
            "field": field,
            "warnings": warnings,
            "files": [name for name in names if (folder / name).exists()],
            "grid": alignment.reference.to_json(),
            "history": [asdict(record) for record in result.history],
        }
        (folder / report.NAME).write_text(report.as_json("register", content), encoding="utf-8")
    warn(warnings)
    figures = f"Residual {result.residual:.3g}, {content['folded_cells']} folded cells."
    if not result.converged:
        message = f"{result.status.message} {figures} {flags.output} holds the best iterate."
        return complain(message, Exit.NOT_CONVERGED)
    if not flags.quiet:
        print(f"{result.status.message} {figures} The results are in {flags.output}.")
    return Exit.DONE


def _image_outputs(
    reference: Source, template: Source, alignment: Alignment
) -> tuple[list[ImageOutput], ImageOutput]:
    """The warped image in the template's format, with an exact twin if that rounds; and the Jacobian."""
    header, suffix = template.header.on(alignment.reference), template.image.suffix
    if template.flags.template_frame is not None:
        header = header.single_frame()
    exact = exact_suffix(suffix)
    if format_of(reference.image.suffix).medical and not format_of(suffix).medical:
        exact = exact_suffix(reference.image.suffix)  # the template's format would drop origin and direction
    suffixes = dict.fromkeys([suffix, exact] if can_hold(suffix, header) else [exact])
    jacobian = real_valued("jacobian", exact, header.single_channel().single_frame())
    return [real_valued("warped", each, header) for each in suffixes], jacobian


def _field_geometry(reference: Source, template: Source, alignment: Alignment) -> Geometry:
    """A reference without a pixel size has taken the template's."""
    is_borrowed = alignment.reference.scaled and not reference.geometry.scaled
    return (template if is_borrowed else reference).field_geometry


def _followed(steps: Iterator[Step], quiet: bool) -> Result:
    with progress_bar(quiet, total=100, bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}") as bar:
        for step in steps:
            state = f"level {step.level}, iteration {step.iteration}, residual {step.residual:.2g}"
            bar.set_postfix_str(state, refresh=False)
            bar.update(int(100 * step.progress) - bar.n)
    return step.result


def _input_warnings(reference: Source, template: Source, alignment: Alignment, outside: float) -> list[str]:
    warnings, flags = [*reference.notes, *template.notes], reference.flags
    for role, source in (("reference", reference), ("template", template)):
        if source.frames > 1 and getattr(flags, f"{role}_frame") is None:
            warnings.append(f"Frame 0 of {source.name} was registered; --{role}-frame picks another.")
        if source.header.channels > 1 and not source.header.colour and flags.channel is None:
            warnings.append(f"The mean of the channels of {source.name} was registered; --channel picks one.")
    if not alignment.is_identity:
        warnings.append(
            f"The template was resampled onto the reference's grid; {outside:.2%} of its mass fell outside."
        )
    if alignment.reference.is_sheared:
        warnings.append(
            f"The reference's grid is sheared, which ITK cannot hold; {_FIELD} ignores the shear."
        )
    return warnings


def _resampling(template: Source, alignment: Alignment, outside: float) -> dict[str, Any]:
    values = "concentrations" if template.has_concentrations else "amounts"
    return {"values": values, "mass_outside": outside, "matrix": alignment.matrix.tolist()}


def _described(result: Result) -> dict[str, Any]:
    return {
        "converged": result.converged,
        "status": result.status.name.lower(),
        "message": result.status.message,
        "residual": result.residual,
        "energy": result.energy,
        "iterations": len(result.history),
        "mass_factor": result.mass_factor,
        "offset": result.offset,
        "mass_outside": result.mass_outside,
        **report.statistics(result.deformation),
        "options": asdict(result.options),
    }
