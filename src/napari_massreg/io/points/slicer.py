"""The markups of 3D Slicer, ``.mrk.json``."""

import json
from typing import Any

import numpy as np

from ..failures import Refusal
from ..units import unit_symbol
from .columns import Table

SYSTEMS = {"0": "ras", "RAS": "ras", "1": "physical", "LPS": "physical"}


def markups_table(text: str) -> Table:
    """The control points of all its markups, as rows of a label, x, y and z."""
    markups = _markups(json.loads(text))
    frames = {(each.get("coordinateSystem", "LPS"), _unit(each)) for each in markups}
    if len(frames) > 1:
        raise Refusal("its markups differ in their coordinates. Save one list of points")
    system, unit = frames.pop()
    if system not in SYSTEMS or unit is None:
        raise Refusal("its coordinates are not lengths in LPS or RAS")
    rows = [["label", "x", "y", "z"]]
    for point in _control_points(markups):
        position = point["position"] if _is_placed(point) else [""] * 3
        rows.append([str(point.get("label", "")), *map(str, position)])
    return Table(rows, ",", [1, 2, 3], 1, "3D Slicer's control points", SYSTEMS[system], unit, 0)


def with_positions(text: str, points: np.ndarray) -> str:
    """The file, with the control points that are placed at these (n, 3) positions."""
    content = json.loads(text)
    placed = filter(_is_placed, _control_points(_markups(content)))
    for point, position in zip(placed, points.tolist(), strict=True):
        point["position"] = position
    return json.dumps(content, indent=4) + "\n"


def _markups(content: Any) -> list[dict[str, Any]]:
    if not isinstance(content, dict) or not content.get("markups"):
        raise Refusal("it holds no markups of 3D Slicer. Save the points as CSV")
    return list(content["markups"])


def _control_points(markups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [point for each in markups for point in each.get("controlPoints", ())]


def _is_placed(point: dict[str, Any]) -> bool:
    return point.get("positionStatus", "defined") == "defined" and len(point.get("position") or ()) == 3


def _unit(markup: dict[str, Any]) -> str | None:
    """A symbol, or a coded entry that begins with one."""
    unit = markup.get("coordinateUnits", "mm")
    return unit_symbol(unit[0] if isinstance(unit, list) else unit)
