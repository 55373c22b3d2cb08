"""A field that was found earlier: in the folder of a run, or in an image of any tool."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from .. import report
from ..inputs import InputImage, ReadOptions, open_input
from .encoding import PhaseEncoding
from .field import FieldMap
from .sidecars import stated_in_sidecars, stem_of

HERTZ = "field_hz"
PER_HERTZ = {"Hz": 1.0, "rad/s": 2 * np.pi, "T": 1 / 42.577478e6}  # BIDS's units; tesla for protons

# NIfTI's intent codes
_TOPUP_FIELD = 2018
_NOT_FIELDS = dict.fromkeys([2007, 2008, 2009, 2016, 2017], "spline coefficients") | {2006: "displacements"}


@dataclass(frozen=True)
class SavedField:
    field: FieldMap
    files: list[Path]  # all that it is read from
    warnings: list[str]
    is_in_voxels: bool  # so that it serves a series without a readout time


def open_field(path: Path, how: ReadOptions, unit: str | None = None) -> SavedField:
    """``unit``, one of `PER_HERTZ`, takes the place of what an image's sidecar states."""
    how = ReadOptions(spacing=how.spacing)
    is_run = (path / report.NAME).is_file()
    if is_run and unit is not None:
        raise InputError(f"{path} is the folder of a run, whose unit is known. Leave out --field-unit.")
    source, readout_time, warnings = _run_in(path, how) if is_run else _field_in(path, how, unit)
    if source.frames > 1 or source.header.channels > 1:
        raise InputError(f"{source.name} has several frames or channels, and a field has one.")
    anatomy = _anatomy_beside(source, how)
    field = FieldMap(_values(source), readout_time, source.geometry, source.name, anatomy)
    return SavedField(field, source.files, warnings, is_run)


def _values(image: InputImage) -> np.ndarray:
    image.check_channels(image.geometry.grid)
    return np.nan_to_num(image.read(0)[0]).astype(float)


def _run_in(folder: Path, how: ReadOptions) -> tuple[InputImage, float | None, list[str]]:
    content = report.read_report(folder / report.NAME) or {}
    if content.get("command") != "epi":
        raise InputError(f"{folder} was not written by massreg epi. Name its folder, or an image in Hz.")
    try:
        path = folder / Path(content["shift"]).name
        time = PhaseEncoding("i", content["readout_time"]).readout_time
        warnings = [f"{folder} comes from a run that did not converge."] * (not content["converged"])
        warnings += [f"{folder} comes from a run with a doubt: {doubt}" for doubt in content["doubts"]]
    except (LookupError, TypeError, InputError) as error:
        raise InputError(f"{folder / report.NAME} is damaged. Name the field in Hz itself.") from error
    return open_input(path, how), time, warnings


def _field_in(path: Path, how: ReadOptions, unit: str | None) -> tuple[InputImage, float, list[str]]:
    """A field in Hz is the shift of a scan whose readout takes a second. Other units scale that time."""
    source = open_input(path, how)
    if (intent := source.header.details.get("intent")) in _NOT_FIELDS:
        raise InputError(
            f"{path} holds FSL's {_NOT_FIELDS[intent]}, not Hz. Name the image of topup's --fout."
        )
    if stem_of(path) == "shift" and (path.parent / report.NAME).is_file():
        raise InputError(f"{path} is in voxels, not in Hz. Name its folder, {path.parent}.")
    stated = unit or stated_in_sidecars(path).get("Units") or ("Hz" if intent == _TOPUP_FIELD else None)
    if stated is None:
        assumed = (
            f"{path} states no unit, so Hz was assumed. FSL's field maps are often in rad/s: "
            "say so with --field-unit."
        )
        return source, 1.0, [assumed]
    factors = {name.lower(): factor for name, factor in PER_HERTZ.items()}
    if (factor := factors.get(str(stated).strip().lower())) is None:
        raise InputError(f"{path} is in {stated}, by its sidecar. Convert it to Hz.")
    return source, factor, []


def _anatomy_beside(field: InputImage, how: ReadOptions) -> np.ndarray | None:
    """The corrected image of the run that wrote this field, if it is still there."""
    path = field.image.path
    with suppress(*report.DAMAGE):  # an InputError too
        names = (report.read_report(path.with_name(report.NAME)) or {})["files"]
        if path.name in names:
            image = open_input(path.with_name("corrected" + path.name.removeprefix(stem_of(path))), how)
            return _values(image) if image.geometry.grid == field.geometry.grid else None
    return None
