"""The JSON report of a run, which docs/command.md describes."""

import json
import math
from dataclasses import asdict, dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..io.fields import MOST_SAMPLES, write_field
from ..io.geometry import Geometry
from ..io.image import EXTRA
from ..series.store import FRAMES

NAME = "report.json"
DEFORMATION = "deformation" + SUFFIX
VERSION = 1

_FORMAT = "napari-massreg report"
_LARGE_FILE = 100_000_000


@dataclass(frozen=True)
class Origin:
    """What a report tells of one deformation."""

    grid: Geometry
    converged: bool
    template: str | None = None
    offset: float | None = None
    to_template_grid: np.ndarray | None = None  # from the reference's indices, if the template was resampled


def as_json(command: str, content: dict[str, Any]) -> str:
    head = {"format": _FORMAT, "version": VERSION, "command": command, "software": version("napari-massreg")}
    return json.dumps(_finite(head | content), indent=1, allow_nan=False) + "\n"


def read_report(path: Path) -> dict[str, Any] | None:
    """None if there is no report of ours at ``path``."""
    try:
        report = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(report, dict) or report.get("format") != _FORMAT:
        return None
    if report.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {report.get('version')}, and this napari-massreg reads up to "
            f"version {VERSION}. Upgrade napari-massreg."
        )
    return report


def origin_of(path: Path) -> Origin | None:
    """From the report of the run that wrote this deformation or field, if it is still beside it."""
    folder, number = path.absolute().parent, path.name.partition(".")[0]
    of_series = folder.name == FRAMES and number.isdecimal()
    report_path = (folder.parent if of_series else folder) / NAME
    report = read_report(report_path)
    if report is None or report.get("command") != ("series" if of_series else "register"):
        return None
    try:
        grid = Geometry.from_json(report["grid"])
        if of_series:
            return Origin(grid, report["frames"][int(number)]["converged"])
        if path.name not in report["files"]:
            return None
        matrix = np.array(report["resampled"]["matrix"], float) if report["resampled"] else None
        return Origin(grid, report["converged"], report["template"]["path"], report["offset"], matrix)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{report_path} is damaged. Move it away, and pass --reference.") from error


def statistics(deformation: Deformation) -> dict[str, Any]:
    lengths, jacobian = np.linalg.norm(deformation.displacement, axis=0), deformation.jacobian
    return {
        "folded_cells": int(np.count_nonzero(deformation.folded)),
        "jacobian": {"min": float(jacobian.min()), "max": float(jacobian.max())},
        "displacement": {"mean": float(lengths.mean()), "max": float(lengths.max())},
    }


def export_field(
    path: Path, deformation: Deformation, geometry: Geometry, accuracy: float
) -> tuple[dict[str, Any] | None, list[str]]:
    """Write the ITK field, and return its entry in the report and any warnings."""
    if find_spec("nibabel") is None:
        return None, [f"The ITK displacement field was left out: it needs the package nibabel. {EXTRA}"]
    export = write_field(path, deformation, geometry, accuracy)
    coarse = (
        f"The ITK field may be off by up to {export.largest_error:.2g} px, since a field of more than "
        f"{MOST_SAMPLES:,} vectors is not written. The {SUFFIX} file is exact."
    )
    size = path.stat().st_size
    large = f"The ITK field takes {size / 1e6:.0f} MB. A larger --field-accuracy makes it smaller."
    return asdict(export), [coarse] * (export.largest_error > accuracy) + [large] * (size > _LARGE_FILE)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
