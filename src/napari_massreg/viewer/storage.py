"""Save a registration, and open it again.

A saved deformation knows its spacing alone. The viewer adds where the layers lay and how the run ended, in a
member of the archive that `Deformation.load` passes over.
"""

import json
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.atomic import replacing
from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..io.formats import suffix_of
from ..io.geometry import Geometry
from ..series import open_series
from ..series.frame import FAILED
from ..series.store import MANIFEST, frame_path
from ..workflows.export import ItkPlacement, export_field
from ..workflows.saved import SavedDeformation, open_deformation
from .layers.origin import placement_of
from .layers.output_grid import OutputGrid
from .layers.placement import Placement
from .layers.roles import Role, axes_with
from .views.figures import fit_of
from .views.registered import (
    DOUBTFUL,
    NOT_CONVERGED,
    FitSummary,
    FrameResult,
    Registration,
    mass_change_loader,
)

FIELD_SUFFIXES = (".nii.gz", ".nii")

_MEMBER = "napari.json"
_LARGEST_MEMBER = 65_536
_NUMBERED = re.compile(r"(.*_)(\d{4,6})")
_MOST_FRAMES = 1_000_000
_FIGURES = ("mismatch_before", "mismatch_after", "residual", "energy")


@dataclass(frozen=True, eq=False)
class _Member:
    """The content of ``napari.json``."""

    grid: OutputGrid
    flag: str
    fit: FitSummary | None
    in_itk: ItkPlacement | None
    series: tuple[str, int, int, int] | None  # its id, time axis, number of frames and reference frame


def open_registration(path: Path) -> Registration:
    """A saved deformation or the series that it is a frame of, a run's folder, or an ITK field."""
    if (path / MANIFEST).is_file():
        return _series_in_folder(path)
    saved = open_deformation(path)
    member = (
        _read_member(saved.path, saved.deformation.shape) if saved.path.suffix.lower() == SUFFIX else None
    )
    frames = {0: FrameResult.held(saved.deformation, fit=None if member is None else member.fit)}
    if member is None:
        return _as_filed(path, saved, frames)
    in_itk = member.in_itk
    single = Registration(
        path.name, member.grid, frames, flag=member.flag, in_itk=None if in_itk is None else lambda: in_itk
    )
    return _with_other_frames(single, path, member) or single


def _as_filed(path: Path, saved: SavedDeformation, frames: dict[int, FrameResult]) -> Registration:
    """A deformation that the viewer did not save lies where the reader would put its reference."""
    geometry = saved.grid
    grid = replace(
        OutputGrid.plain(geometry.grid, placement_of(geometry)), in_file=geometry if geometry.scaled else None
    )
    flag = (
        NOT_CONVERGED
        if any("not converge" in text for text in saved.warnings)
        else DOUBTFUL * bool(saved.warnings)
    )
    placed, folder = geometry.scaled and not saved.is_field, path.absolute() if path.is_dir() else None
    return Registration(path.name, grid, frames, flag=flag, placed=placed, folder=folder)


def _series_in_folder(folder: Path) -> Registration:
    result = open_series(folder)
    load: Any = lru_cache(maxsize=2)(result.deformations.__getitem__)
    done = [report for report in result.frames if report.residual is not None and report.status != FAILED]
    if not done:
        raise InputError(f"No frame of the series in {folder} is finished. Run it again to resume.")
    frames = {
        report.index: FrameResult(
            partial(load, report.index),
            fit=fit_of(report),
            load_mass_change=mass_change_loader(result, report.index),
        )
        for report in done
    }
    single = _as_filed(folder, open_deformation(frame_path(folder, done[0].index, SUFFIX)), frames)
    placement = single.grid.placement.last(single.grid.ndim + 1)
    placement = replace(placement, axis_labels=("t", *placement.axis_labels[1:]))
    grid = OutputGrid(
        placement,
        (Role.TIME, *single.grid.roles),
        (len(result.frames), *single.grid.sizes),
        single.grid.in_file,
    )
    flag = NOT_CONVERGED if not result.converged else DOUBTFUL * any(report.doubts for report in done)
    failures = {report.index: report.message for report in result.frames if report.index not in frames}
    return replace(single, grid=grid, flag=flag, failures=failures, placed=True)


def _with_other_frames(single: Registration, path: Path, member: _Member) -> Registration | None:
    """The series, if the numbered files beside this one lie in a row with it along one axis."""
    if (name := _NUMBERED.fullmatch(path.stem)) is None:
        return None
    others: dict[int, tuple[Path, _Member]] = {}
    for other in path.parent.iterdir():
        if other.suffix == path.suffix and (match := _NUMBERED.fullmatch(other.stem)) and match[1] == name[1]:
            with suppress(InputError):  # that frame is then missing, and says why when it is opened itself
                if (found := _read_member(other, member.grid.shape)) and found.series == member.series:
                    others[int(match[2])] = other, found
    for axis in axes_with(member.grid.roles, Role.SLICE):
        if member.series is not None and (axis != member.series[1] or int(name[2]) >= member.series[2]):
            continue
        count = max(others) + 1 if member.series is None else member.series[2]
        grid = member.grid.cropped([axis], [slice(-int(name[2]), count - int(name[2]))])
        grid = replace(
            grid, roles=tuple(Role.TIME if a == axis else grid.roles[a] for a in range(-grid.ndim, 0))
        )
        load = lru_cache(maxsize=2)(Deformation.load)
        members = {
            time: each
            for time, each in sorted(others.items())
            if time < count and _lies_at(each[1].grid, grid.at_time(time))
        }
        if len(members) > 1 or member.series is not None:
            return replace(
                single,
                name=name[1][:-1] + path.suffix,
                grid=grid,
                frames={
                    time: FrameResult(partial(load, file), fit=found.fit)
                    for time, (file, found) in members.items()
                },
                reference_time=member.series[3] if member.series else 0,
                files=frozenset((file.resolve(), file.stat().st_mtime) for file, _ in members.values()),
            )
    return None


def _lies_at(one: OutputGrid, other: OutputGrid) -> bool:
    return one.roles == other.roles and one.placement.agrees_with(other.placement, range(-one.ndim, 0))


def _read_member(path: Path, shape: tuple[int, ...]) -> _Member | None:
    try:
        with zipfile.ZipFile(path) as archive:
            if _MEMBER not in archive.namelist():
                return None
            with archive.open(_MEMBER) as member:
                saved = json.loads(member.read(_LARGEST_MEMBER))
        return _parsed(saved, shape)
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        OSError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"The placement in {path} is damaged ({error}). Copy it or save it again."
        ) from error


def _parsed(saved: dict[str, Any], shape: tuple[int, ...]) -> _Member:
    roles, sizes = tuple(Role[name] for name in saved["roles"]), tuple(map(int, saved["sizes"]))
    in_file = Geometry.from_json(saved["geometry"]) if "geometry" in saved else None
    grid = OutputGrid(Placement.from_keywords(saved["placement"]), roles, sizes, in_file)
    if (
        grid.shape != shape
        or (in_file is not None and in_file.grid != shape)
        or not grid.placement.ndim == len(roles) == len(sizes)
    ):
        raise ValueError("it describes another grid")
    fit, in_itk, series = saved.get("fit"), saved.get("itk"), saved.get("series")
    if fit is not None:
        before, after, residual, energy = (
            math.nan if fit[name] is None else float(fit[name]) for name in _FIGURES
        )
        fit = FitSummary(str(fit["flag"]), (before, after), residual, energy, tuple(map(str, fit["doubts"])))
    if in_itk is not None:
        matrix = (
            None
            if in_itk["to_template"] is None
            else np.array(in_itk["to_template"], float).reshape(3, len(shape) + 1)
        )
        in_itk = ItkPlacement(Geometry.from_json(in_itk["reference"]), matrix)
    if series is not None:
        series = str(series["id"]), int(series["axis"]), int(series["frames"]), int(series["reference"])
        if not 0 <= series[3] < series[2] <= _MOST_FRAMES:
            raise ValueError("its frames are out of range")
    return _Member(grid, str(saved["flag"]), fit, in_itk, series)


def save_registration(registration: Registration, path: Path) -> tuple[list[Path], list[str]]:
    """The files written, and warnings. NIfTI gives an ITK field; a series, a numbered file for each frame."""
    suffix = suffix_of(path) or SUFFIX
    if suffix not in (SUFFIX, *FIELD_SUFFIXES):
        raise InputError(
            f"A deformation cannot be saved as {suffix}. Choose {SUFFIX}, or .nii.gz for an ITK field."
        )
    stem = path.name[: -len(suffix)] if path.name.lower().endswith(suffix) else path.name
    paths = {0: path if stem != path.name else path.with_name(stem + suffix)}
    if registration.is_series:
        paths = {time: path.with_name(f"{stem}_{time:04d}{suffix}") for time in sorted(registration.frames)}
        # The file dialog has asked about ``path`` alone.
        if taken := [other.name for other in paths.values() if other.exists()]:
            raise InputError(f"{taken[0]} exists already. Choose another name for the series.")
    in_itk, warnings = registration.in_itk and registration.in_itk(), []
    for time, target in paths.items():
        deformation = registration.frames[time].deformation
        with _writing(target):
            if suffix == SUFFIX:
                with replacing(target) as temporary:
                    deformation.save(temporary)
                    if registration.placed:
                        with zipfile.ZipFile(temporary, "a") as archive:
                            archive.writestr(
                                zipfile.ZipInfo(_MEMBER), json.dumps(_described(registration, time, in_itk))
                            )
                continue
            entry, notes = export_field(target, deformation, in_itk or registration.grid.geometry)
        if entry is None:
            raise InputError(notes[0])
        warnings += notes
    return list(paths.values()), list(dict.fromkeys(warnings))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another folder.") from error


def _described(registration: Registration, time: int, in_itk: ItkPlacement | None) -> dict[str, Any]:
    grid, fit = registration.grid.at_time(time), registration.frames[time].fit
    saved: dict[str, Any] = {
        "placement": grid.placement.keywords(),
        "roles": [role.name for role in grid.roles],
        "sizes": grid.sizes,
        "flag": registration.flag,
    }
    if grid.in_file is not None:
        saved["geometry"] = grid.in_file.to_json()
    if in_itk is not None:
        matrix = None if in_itk.to_template is None else in_itk.to_template.tolist()
        saved["itk"] = {"reference": in_itk.reference.to_json(), "to_template": matrix}
    if fit is not None:
        values = (
            value if math.isfinite(value) else None for value in (*fit.mismatch, fit.residual, fit.energy)
        )
        saved["fit"] = dict(zip(_FIGURES, values, strict=True)) | {"flag": fit.flag, "doubts": fit.doubts}
    if registration.is_series:
        saved["series"] = {
            "id": f"{registration.group.hex}-{registration.serial}",
            "axis": registration.grid.time_axis,
            "frames": registration.grid.frame_count,
            "reference": registration.reference_time,
        }
    return saved
