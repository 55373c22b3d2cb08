"""The JSON report of a run, which docs/command.md describes."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ..assess.doubt import Doubt
from ..core.run_folder import REPORT
from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..io.geometry import Geometry
from ..io.units import MILLIMETRES
from ..large.result import LargeResult
from ..options import Options, given_values
from ..result import Result
from .inputs import ReadOptions
from .tiles import parts_of

NAME = REPORT
DEFORMATION = "deformation" + SUFFIX
FIELD = "displacement.nii.gz"
VERSION = 1
DAMAGE = (LookupError, TypeError, ValueError, AttributeError, OverflowError)

_FORMAT = "napari-massreg report"
_LARGEST_ENTRY = 1e30


def as_json(command: str, content: dict[str, Any]) -> str:
    head = {"format": _FORMAT, "version": VERSION, "command": command, "software": version("napari-massreg")}
    return json.dumps(_finite(head | content), indent=1, allow_nan=False) + "\n"


def read_report(path: Path) -> dict[str, Any] | None:
    """None if there is no report of ours at ``path``."""
    try:
        report = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(report, dict) or report.get("format") != _FORMAT:
        return None
    if report.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {report.get('version')}, and this napari-massreg reads up to "
            f"version {VERSION}. Upgrade napari-massreg."
        )
    return report


def grid_from(entry: Any) -> Geometry:
    """A geometry that a report holds. Damage raises one of `DAMAGE`."""
    grid = Geometry.from_json(entry)
    placements = [grid.affine] + ([grid.qform[1]] if grid.qform else [])
    is_valid = (
        [type(size) is int and size > 0 for size in grid.shape] == [True] * 3
        and all(isinstance(flag, bool) for flag in (grid.has_z, grid.scaled, grid.placed))
        and (grid.has_z or grid.shape[0] == 1)
        and grid.unit in (None, *MILLIMETRES)
        and isinstance(grid.space, str)
        and all(map(is_placement, placements))
    )
    if not is_valid:
        raise ValueError("it is no grid")
    return grid


def is_placement(matrix: np.ndarray) -> bool:
    """Whether it is a homogeneous matrix that can be inverted, with entries that single precision holds."""
    is_homogeneous = np.allclose(matrix[-1], np.eye(len(matrix))[-1])
    if not (is_homogeneous and (np.abs(matrix) < _LARGEST_ENTRY).all()):
        return False
    return bool(np.linalg.matrix_rank(matrix[:-1, :-1]) == len(matrix) - 1)


def write_report(folder: Path, command: str, content: dict[str, Any]) -> None:
    (folder / NAME).write_text(as_json(command, content), encoding="utf-8")


def described(result: Result) -> dict[str, Any]:
    return {
        "mismatch_before": result.mismatch_before,
        "mismatch_after": result.mismatch_after,
        **doubt_entries(result.doubts),
        "converged": result.converged,
        "status": result.status.name.lower(),
        "message": result.status.message,
        "residual": result.residual,
        "energy": result.energy,
        "iterations": len(result.history),
        "keeps_mass": result.keeps_mass,
        "mass_factor": result.mass_factor,
        "offset": result.offset,
        "mass_outside": result.mass_outside,
        "landmark_errors": None if result.landmark_errors is None else result.landmark_errors.tolist(),
        **statistics(result.deformation, result if isinstance(result, LargeResult) else None),
        "options": asdict(result.options),
    }


def uncertainty_entry(lengths: np.ndarray) -> dict[str, float]:
    return {"median": float(np.median(lengths)), "max": float(lengths.max())}


def given_entry(options: Options, how: ReadOptions) -> dict[str, Any]:
    """The preset, and those options and reading flags that were set to other than their default."""
    defaults = Options.__dataclass_fields__
    given = {name: value for name, value in given_values(options).items() if value != defaults[name].default}
    reading = {name: value for name, value in asdict(how).items() if value != getattr(ReadOptions(), name)}
    return {"options": {"preset": options.preset} | given, "reading": reading}


def mask_entries(mask: Any, template_mask: Any) -> dict[str, str | bool]:
    """The path of each mask that was given, or true for an array."""
    return {
        name: str(Path(each).absolute()) if isinstance(each, str | Path) else True
        for name, each in (("mask", mask), ("template_mask", template_mask))
        if each is not None
    }


def doubt_entries(doubts: Sequence[Doubt]) -> dict[str, Any]:
    remedies = [
        {"kind": doubt.kind, "options": dict(doubt.remedy), "action": doubt.action, "finding": doubt.finding}
        for doubt in doubts
    ]
    return {"doubts": list(doubts), "remedies": remedies}


def doubts_in(entries: Mapping[str, Any]) -> tuple[Doubt, ...]:
    """The doubts that `doubt_entries` wrote into a report. Older reports lack some of their parts."""
    remedies: chain[dict[str, Any]] = chain(entries.get("remedies", ()), repeat({}))
    return tuple(
        Doubt(text, each.get("kind", ""), each.get("options"), each.get("action", ""), each.get("finding"))
        for text, each in zip(entries.get("doubts", ()), remedies, strict=False)
    )


def statistics(deformation: Deformation, stored: LargeResult | None = None) -> dict[str, Any]:
    """The folds and the ranges of a map. The ``stored`` result that it is of spares measuring its cells."""
    rows, volumes = [], stored and stored.stored("jacobian")
    for box, part in parts_of(deformation, "Measuring the map"):
        lengths = np.linalg.norm(part.displacement, axis=0)
        jacobian, folded = (volumes[box], 0) if stored else (part.jacobian, np.count_nonzero(part.folded))  # type: ignore[index]
        rows.append((folded, jacobian.min(), jacobian.max(), lengths.sum(), lengths.max()))
    folds, least, greatest, totals, longest = np.array(rows, float).T
    return {
        "folded_cells": stored.folded_cells if stored else int(folds.sum()),
        "jacobian": {"min": float(least.min()), "max": float(greatest.max())},
        "displacement": {
            "mean": float(totals.sum() / math.prod(deformation.shape)),
            "max": float(longest.max()),
        },
    }


def folded_cells(result: Result) -> int:
    return (
        result.folded_cells
        if isinstance(result, LargeResult)
        else int(np.count_nonzero(result.deformation.folded))
    )


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
