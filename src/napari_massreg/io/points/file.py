"""Read the points of a file, and write it back with only the coordinates changed."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.atomic import replacing
from ..failures import Refusal, reading
from ..spreadsheet import as_text, decoded
from .cells import cells_at, decimal_mark, is_number, is_remark, parsed_number
from .columns import Table, find_table
from .elastix import elastix_table

SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv", ".pts")
LARGEST_FILE = 200_000_000

_SLICER_SYSTEM = re.compile(r"#\s*CoordinateSystem\s*=\s*(\w+)")
_SLICER_SYSTEMS = {"0": "ras", "RAS": "ras", "1": "physical", "LPS": "physical"}
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-")
_SUMMARY = re.compile(r"(?i)\s*+((grand |sub)?totals?|sum|summe|mean|average|median|sd|stdev)\s*+:?\s*")


@dataclass(frozen=True)
class PointFile:
    table: Table
    point_rows: list[int]
    points: np.ndarray  # (n, 2 or 3), x first
    decimal: str
    encoding: str
    newline: str
    notes: list[str]

    def write(self, path: Path, points: np.ndarray) -> None:
        table = self.table
        rows = [[as_text(cell) for cell in row] for row in table.rows]
        for row, point in zip(self.point_rows, points.round(9) + 0.0, strict=True):
            for column, value in zip(table.columns, point, strict=False):
                rows[row][column] = np.format_float_positional(value, trim="-").replace(".", self.decimal)
        with (
            replacing(path) as new,
            new.open("w", encoding=self.encoding, errors="surrogateescape", newline="") as file,
        ):
            csv.writer(file, delimiter=table.delimiter, lineterminator=self.newline).writerows(rows)


def read_points(
    path: Path, ndim: int, columns: Sequence[str] | None = None, decimal: str | None = None
) -> PointFile:
    """``columns`` are the names or numbers, from 1, of x, y and z; ``decimal`` is the decimal mark."""
    with reading(path):
        if path.stat().st_size > LARGEST_FILE:
            raise Refusal(f"it is larger than {LARGEST_FILE:,} bytes. Split it")
        text, encoding = decoded(path.read_bytes())
        table = (None if columns else elastix_table(text, ndim)) or find_table(text, ndim, columns)
        if system := _SLICER_SYSTEM.search(text):
            table = replace(table, coordinates=_SLICER_SYSTEMS.get(system[1]), unit="mm")
        cells = _coordinate_cells(table)
        notes = _drop_summaries(cells, table)
        decimal = decimal or decimal_mark(cells, table.delimiter)
        points = np.array(
            [[parsed_number(cell, decimal, row) for cell in point] for row, point in cells.items()]
        )
    return PointFile(table, list(cells), points, decimal, encoding, "\r\n" if "\r\n" in text else "\n", notes)


def _coordinate_cells(table: Table) -> dict[int, list[str]]:
    """By row. Rows without any coordinate, such as units under the header or a footnote, are left alone."""
    found: dict[int, list[str]] = {}
    header = table.rows[table.header_row] if table.header_row is not None else None
    for number, row in enumerate(table.rows[table.first_row :], table.first_row):
        cells = cells_at(row, table.columns)
        is_text = not re.search(r"\d", "".join(cells)) and (not found or row == header)
        is_note = not "".join(row[1:]).strip() and not is_number(cells_at(row, [0])[0])
        is_missing = all(cell.lower() in _MISSING for cell in cells)
        if is_remark(row) or is_text or is_missing or (is_note and not re.search(r"\d\W+\d", row[0])):
            continue
        if header is not None and "".join(row[len(header) :]).strip():
            raise Refusal(
                f"row {number + 1} has more cells than the header. Put quotes around cells that hold "
                f"{table.delimiter!r}, or save it with another separator"
            )
        found[number] = cells
    if not found:
        raise Refusal("it holds no points")
    return found


def _drop_summaries(cells: dict[int, list[str]], table: Table) -> list[str]:
    """Totals and means under a table are no points. Returns a note for each."""
    notes = []
    while len(cells) > 1 and any(map(_SUMMARY.fullmatch, table.rows[row := next(reversed(cells))])):
        notes.append(f"Row {row + 1} was taken for a total or a mean, and was not moved.")
        del cells[row]
    return notes
