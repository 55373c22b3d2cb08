"""The cells of a table, and the numbers in them."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

from ..failures import Refusal

_LARGEST = 1e15
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-")
_GROUPED = r"\d{{1,3}}(?:[{0} '’]\d{{3}})+"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:{_GROUPED.format(other)}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def split_rows(text: str, delimiter: str) -> list[list[str]]:
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True))


def plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip(" \t\ufeff\u200b")


def cells_at(row: list[str], columns: Sequence[int]) -> list[str]:
    """Without the marks by which a spreadsheet keeps a number as text."""
    return [plain(row[column]).lstrip("='").strip('"') if column < len(row) else "" for column in columns]


def is_remark(row: list[str]) -> bool:
    is_comment = bool(row) and row[0].startswith("#") and (len(row) == 1 or row[0][1:2] in ("", " "))
    return is_comment or not "".join(row).strip()


def are_missing(cells: Sequence[str]) -> bool:
    return all(cell.lower() in _MISSING for cell in cells)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def decimal_mark(cells: dict[int, list[str]], delimiter: str) -> str:
    marked = [(row, cell) for row, point in cells.items() for cell in point if re.search("[.,]", cell)]
    for _, cell in marked:
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    for row, cell in marked:
        if is_number(cell) and ("," in cell or delimiter == ";"):
            raise Refusal(
                f"in row {row + 1}, {cell!r} may be a fraction or thousands. Give the mark with --decimal"
            )
    return "."


def parsed_number(cell: str, decimal: str, row: int) -> float:
    if not _NUMBERS[decimal].fullmatch(cell):
        hint = f" with the decimal mark {decimal!r}" if is_number(cell) else ""
        raise Refusal(f"in row {row + 1}, the coordinate {cell[:40]!r} is not a number{hint}. Correct it")
    number = float(re.sub(rf"[^-+\deE{decimal}]", "", cell).replace(",", "."))
    if abs(number) > _LARGEST:
        raise Refusal(f"in row {row + 1}, the coordinate {cell[:40]!r} is too large. Correct it")
    return number
