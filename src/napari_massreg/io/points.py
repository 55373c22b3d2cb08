"""Points in a CSV file, as people and spreadsheets save it. The rest is written back as it was."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .failures import Refusal, reading
from .spreadsheet import as_text
from .units import unit_symbol

SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv")
LARGEST_FILE = 200_000_000

_DELIMITERS = "\t;|, "
_HEADER_ROWS = 100  # how far down a header is looked for
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NAMES = {  # of the columns for x, y and z, with the coordinates that they imply
    ("x", "y", "z"): None,
    ("column", "row", "plane"): "pixels",
    ("col", "row", "plane"): "pixels",
    ("xm", "ym", "zm"): None,
    ("r", "a", "s"): "ras",
    ("l", "p", "s"): "physical",
}
_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.*)[)\]]|[\s_/]+(px|pixels?|[mcnμu]m|microns?))")
_DECORATION = re.compile(r"^(?:position|pos|location|center|centre|centroid|coord|point)+(?=[xyz]$)")
_NUMBERED_AXIS = re.compile(r"(?:axis|centroid|dim)(\d)")
_SLICER_SYSTEM = re.compile(r"#\s*CoordinateSystem\s*=\s*(\w+)")
_SLICER_SYSTEMS = {"0": "ras", "RAS": "ras", "1": "physical", "LPS": "physical"}
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-")
_SUMMARY = re.compile(r"(?i)\s*((grand |sub)?totals?|sum|summe|mean|average|median|sd|stdev)\s*:?\s*")
_GROUPED = r"\d{{1,3}}(?:[{0} '’]\d{{3}})+"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:{_GROUPED.format(other)}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Table:
    rows: list[list[str]]
    delimiter: str
    columns: list[int]  # those of x, y and, if there is one, z
    first_row: int  # below the header
    description: str  # which columns were taken for what
    coordinates: str | None = None  # "pixels", "physical" or "ras", if the file tells
    unit: str | None = None
    in_itk: bool = False  # positions are those of the image as ITK reads it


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
        with path.open("w", encoding=self.encoding, errors="surrogateescape", newline="") as file:
            csv.writer(file, delimiter=table.delimiter, lineterminator=self.newline).writerows(rows)


def read_points(
    path: Path, ndim: int, columns: Sequence[str] | None = None, decimal: str | None = None
) -> PointFile:
    """``columns`` are the names or numbers, from 1, of x, y and z; ``decimal`` is the decimal mark."""
    with reading(path):
        if path.stat().st_size > LARGEST_FILE:
            raise Refusal(f"it is larger than {LARGEST_FILE:,} bytes. Split it")
        text, encoding = _decoded(path.read_bytes())
        table = _table(text, ndim, columns)
        if system := _SLICER_SYSTEM.search(text):
            table = replace(table, coordinates=_SLICER_SYSTEMS.get(system[1]), unit="mm")
        cells = _coordinate_cells(table)
        notes = _drop_summaries(cells, table)
        decimal = decimal or _decimal_mark(cells, table.delimiter)
        points = np.array([[_number(cell, decimal, row) for cell in point] for row, point in cells.items()])
    return PointFile(table, list(cells), points, decimal, encoding, "\r\n" if "\r\n" in text else "\n", notes)


def _decoded(data: bytes) -> tuple[str, str]:
    """A legacy code page needs no guess: its bytes pass through, and digits are the same in all."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Refusal("it is a workbook. Save it as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "surrogateescape").rstrip("\x1a\0"), encoding


def _rows(text: str, delimiter: str) -> list[list[str]]:
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True))


def _table(text: str, ndim: int, chosen: Sequence[str] | None) -> Table:
    if chosen is not None and len(chosen) < ndim:
        raise Refusal(f"the deformation is {ndim}D, so --columns must name {ndim} columns")
    top = "".join(text.splitlines(keepends=True)[:_HEADER_ROWS])
    for delimiter in _DELIMITERS:
        for number, row in enumerate(_rows(top, delimiter)):
            if found := _named_columns(row, ndim, chosen):
                columns, coordinates = found
                names = ", ".join(row[column].strip() for column in columns)
                description = f"columns {names} as {', '.join('xyz'[: len(columns)])}"
                units = {_name_and_unit(row[column])[1] for column in columns} - {""}
                if len({unit_symbol(unit) for unit in units}) > 1:
                    raise Refusal(f"its columns {names} have different units. Convert them to one")
                unit = next(map(unit_symbol, units), None)
                coordinates = coordinates or ("physical" if unit else None)
                return Table(
                    _rows(text, delimiter), delimiter, columns, number + 1, description, coordinates, unit
                )
    return _unnamed_table(text, ndim, chosen)


def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = _plain(cell).lower().replace("\udcb5", "μ")  # the micro sign of Windows and Mac code pages
    name, unit = (match[1], match[2] or match[3]) if (match := _UNIT.fullmatch(cell)) else (cell, "")
    return _DECORATION.sub("", re.sub(r"[\W_]|coord(inate)?s?$", "", name)), unit


def _named_columns(
    row: list[str], ndim: int, chosen: Sequence[str] | None
) -> tuple[list[int], str | None] | None:
    """The columns of x, y and z, if this row is the header."""
    if chosen is not None:
        names, wanted = ([_plain(cell).lower() for cell in cells] for cells in (row, chosen))
        is_header = set(wanted) <= set(names) and not all(map(str.isdecimal, wanted))
        return ([names.index(name) for name in wanted], None) if is_header else None
    names = [_name_and_unit(cell)[0] for cell in row]
    numbered = sorted((name, column) for column, name in enumerate(names) if _NUMBERED_AXIS.fullmatch(name))
    if len(numbered) >= ndim:  # napari and scikit-image, which put time and channels first
        return [column for _, column in numbered[::-1][:ndim]], "pixels"
    for letters, coordinates in _NAMES.items():
        if set(letters[:ndim]) <= set(names):
            if repeated := [name for name in letters if names.count(name) > 1]:
                raise Refusal(f"it has several columns for {repeated[0]}. Choose among them with --columns")
            return [names.index(name) for name in letters if name in names], coordinates
    return None


def _unnamed_table(text: str, ndim: int, chosen: Sequence[str] | None) -> Table:
    wanted = ", ".join("xyz"[:ndim])
    if chosen is not None and not all(name.isdecimal() and int(name) > 0 for name in chosen):
        raise Refusal(f"no row holds the column names {', '.join(chosen)}")
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        filled = [(number, row) for number, row in enumerate(rows) if not _is_remark(row)]
        numeric = [
            (number, row) for number, row in filled if any(map(_is_number, _cells(row, range(len(row)))))
        ]
        used = sorted({column for _, row in numeric for column, cell in enumerate(row) if cell.strip()})
        columns = [int(name) - 1 for name in chosen] if chosen else used[::-1]
        points = [number for number, row in numeric if all(map(_is_number, _cells(row, columns)))]
        if len(columns) < ndim or not points:
            continue
        has_header = any(number < numeric[0][0] and all(_cells(row, columns)) for number, row in filled)
        if chosen is None and (has_header or len(columns) > ndim):
            break
        description = f"columns {', '.join(str(column + 1) for column in columns)} as {wanted}"
        return Table(rows, delimiter, columns, 0, description)
    raise Refusal(f"it has no columns named {wanted}. Give their names or numbers with --columns")


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip(" \t\ufeff\u200b")


def _cells(row: list[str], columns: Sequence[int]) -> list[str]:
    """Without the marks by which a spreadsheet keeps a number as text."""
    return [_plain(row[column]).lstrip("='").strip('"') if column < len(row) else "" for column in columns]


def _is_remark(row: list[str]) -> bool:
    is_comment = bool(row) and row[0].startswith("#") and (len(row) == 1 or row[0][1:2] in ("", " "))
    return is_comment or not "".join(row).strip()


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _coordinate_cells(table: Table) -> dict[int, list[str]]:
    """By row. Rows without any coordinate, such as units under the header or a footnote, are left alone."""
    found: dict[int, list[str]] = {}
    header = table.rows[table.first_row - 1] if table.first_row else None
    for number, row in enumerate(table.rows[table.first_row :], table.first_row):
        cells = _cells(row, table.columns)
        is_text = not re.search(r"\d", "".join(cells)) and (not found or row == header)
        is_note = not "".join(row[1:]).strip() and not _is_number(_cells(row, [0])[0])
        is_missing = all(cell.lower() in _MISSING for cell in cells)
        if _is_remark(row) or is_text or is_missing or (is_note and not re.search(r"\d\W+\d", row[0])):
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
    while len(cells) > 1 and any(map(_SUMMARY.fullmatch, table.rows[row := max(cells)])):
        notes.append(f"Row {row + 1} was taken for a total or a mean, and was not moved.")
        del cells[row]
    return notes


def _decimal_mark(cells: dict[int, list[str]], delimiter: str) -> str:
    marked = [(row, cell) for row, point in cells.items() for cell in point if re.search("[.,]", cell)]
    for _, cell in marked:
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    for row, cell in marked:
        if _is_number(cell) and ("," in cell or delimiter == ";"):
            raise Refusal(
                f"in row {row + 1}, {cell!r} may be a fraction or thousands. Give the mark with --decimal"
            )
    return "."


def _number(cell: str, decimal: str, row: int) -> float:
    if not _NUMBERS[decimal].fullmatch(cell):
        hint = f" with the decimal mark {decimal!r}" if _is_number(cell) else ""
        raise Refusal(f"in row {row + 1}, the coordinate {cell!r} is not a number{hint}. Correct it")
    return float(re.sub(rf"[^-+\deE{decimal}]", "", cell).replace(",", "."))
