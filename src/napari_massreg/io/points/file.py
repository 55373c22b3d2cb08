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
from .bigwarp import bigwarp_table
from .cells import are_missing, cells_at, decimal_mark, is_number, is_remark, parsed_number
from .columns import Table, find_table
from .elastix import elastix_table
from .slicer import SYSTEMS, markups_table, with_positions

SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv", ".pts", ".json")
LARGEST_FILE = 200_000_000

_SLICER_SYSTEM = re.compile(r"#\s*CoordinateSystem\s*=\s*(\w+)")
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
    empty_rows: list[int]  # those that have a place for a point, and none in it
    markups: str | None  # the text of a file of 3D Slicer's

    def write(self, path: Path, points: np.ndarray) -> None:
        if self.markups is not None:
            positions = np.column_stack([points, self.points[:, points.shape[1] :]]).round(9) + 0.0
            with replacing(path) as new:
                new.write_text(with_positions(self.markups, positions), "utf-8")
            return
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
    path: Path,
    ndim: int,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    *,
    of_reference: bool = False,
) -> PointFile:
    """``columns`` are the names or numbers, from 1, of x, y and z; ``decimal`` is the decimal mark.

    Of a file with the points of both images, the template's are read, unless ``of_reference``.
    """
    with reading(path):
        if path.stat().st_size > LARGEST_FILE:
            raise Refusal(f"it is larger than {LARGEST_FILE:,} bytes. Split it")
        text, encoding = decoded(path.read_bytes())
        if markups := text if path.suffix.lower() == ".json" else None:
            table, decimal = markups_table(text), "."
        else:
            known = None if columns else elastix_table(text, ndim) or bigwarp_table(text, ndim, of_reference)
            table = known or find_table(text, ndim, columns)
        if system := _SLICER_SYSTEM.search(text):
            table = replace(table, coordinates=SYSTEMS.get(system[1]), unit="mm")
        cells, empty = _coordinate_cells(table)
        notes = _drop_summaries(cells, table)
        decimal = decimal or decimal_mark(cells, table.delimiter)
        points = np.array(
            [[parsed_number(cell, decimal, row) for cell in point] for row, point in cells.items()]
        )
    newline = "\r\n" if "\r\n" in text else "\n"
    return PointFile(table, list(cells), points, decimal, encoding, newline, notes, empty, markups)


def _coordinate_cells(table: Table) -> tuple[dict[int, list[str]], list[int]]:
    """The cells by row, and the rows that lack their point. Units or a footnote are neither."""
    empty: list[int] = []
    found: dict[int, list[str]] = {}
    header = table.rows[table.header_row] if table.header_row is not None else None
    for number, row in enumerate(table.rows[table.first_row :], table.first_row):
        cells = cells_at(row, table.columns)
        is_text = not re.search(r"\d", "".join(cells)) and (not found or row == header)
        is_note = not "".join(row[1:]).strip() and not is_number(cells_at(row, [0])[0])
        is_missing = are_missing(cells)
        is_blank, has_room = not "".join(row).strip(), len(row) > max(table.columns) and not is_remark(row)
        is_title = header is None and not found and not is_blank and not all(cells)
        if number in table.unused or is_blank or (is_missing and has_room and not is_title):
            empty.append(number)
            continue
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
    return found, empty


def _drop_summaries(cells: dict[int, list[str]], table: Table) -> list[str]:
    """Totals and means under a table are no points. Returns a note for each."""
    notes = []
    while len(cells) > 1 and any(map(_SUMMARY.fullmatch, table.rows[row := next(reversed(cells))])):
        notes.append(f"Row {row + 1} was taken for a total or a mean, and was not moved.")
        del cells[row]
    return notes
