"""Read a table of pairs. A fault in a row is kept with that row, and only one in the whole table raises."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io.failures import Refusal, reading
from ...io.formats import suffix_of
from ...io.points.cells import is_remark, split_rows
from ...io.spreadsheet import decoded
from ..register import PairFiles
from .cells import COLUMNS, FRAMES, PATHS, column_of, is_empty, path_in, value_in

LARGEST_FILE = 20_000_000

_DELIMITERS = ",;\t|"
_HEADER_ROWS = 100  # that are searched
_PAIR = ("reference", "template")
_LANDMARKS = ("reference_landmarks", "template_landmarks")


@dataclass(frozen=True)
class TableRow:
    number: int  # as a spreadsheet counts, from 1
    cells: Mapping[str, str]  # those that are filled, by their names in `COLUMNS`
    others: Mapping[str, str]  # the user's own columns, by their headings
    folder: Path  # where relative paths start
    delimiter: str
    is_overlong: bool = False

    def path(self, column: str) -> Path | None:
        return path_in(self.cells[column], self.folder) if column in self.cells else None

    def files(self, mask: Any, template_mask: Any) -> PairFiles:
        """What the row registers. The masks serve if it names none. A fault in it raises `InputError`."""
        if self.is_overlong:
            raise InputError(
                f"The row has more cells than the header. Quote the cells that hold {self.delimiter!r}."
            )
        reference, template, own_mask, own_template_mask, *points = map(self.path, PATHS)
        if reference is None or template is None:
            raise InputError(f"The row names no {'reference' if reference is None else 'template'}.")
        if any(points) and not all(points):
            raise InputError(f"Landmarks need two files, in the columns {' and '.join(_LANDMARKS)}.")
        frames = {
            name: value_in(self.cells[name], name, self.delimiter) for name in FRAMES if name in self.cells
        }
        if not all(isinstance(frame, int) for frame in frames.values()):
            raise InputError("A frame's number must be a whole number.")
        masks = own_mask or mask, own_template_mask or template_mask
        return PairFiles(reference, template, *masks, points if all(points) else None, **frames)

    def settings(self) -> dict[str, Any]:
        """The row's options, as keywords of `register_files`."""
        names = [name for name in self.cells if name not in ("name", *PATHS, *FRAMES)]
        return {name: value_in(self.cells[name], name, self.delimiter) for name in names}


def read_table(path: Path) -> tuple[list[TableRow], list[str]]:
    """The rows that name a pair, and warnings about the rest."""
    with reading(path):
        if path.stat().st_size > LARGEST_FILE:
            raise Refusal(f"it is larger than {LARGEST_FILE:,} bytes. Split it")
        text = _text(path.read_bytes())
        delimiter, start = _find_header(text)
        lines = split_rows(text, delimiter)
        header = lines[start]
        columns = [column_of(heading) for heading in header]
        if repeated := [name for name in COLUMNS if columns.count(name) > 1]:
            raise Refusal(f"it has several columns for {repeated[0]}. Keep one")
        own = {index: heading.strip() for index, heading in enumerate(header) if columns[index] is None}
        rows, warnings = [], _unused(list(filter(None, own.values())))
        for number, line in enumerate(lines[start + 1 :], start + 2):
            if is_remark(line) or line == header:
                continue
            cells = {
                name: cell for name, cell in zip(columns, line, strict=False) if name and not is_empty(cell)
            }
            others = {heading: "".join(line[index : index + 1]) for index, heading in own.items() if heading}
            is_overlong = bool("".join(line[len(header) :]).strip())
            row = TableRow(number, cells, others, path.parent, delimiter, is_overlong)
            if _names_an_image(row):
                rows.append(row)
            else:
                warnings.append(f"Row {number} of {path} names no image, and was passed over.")
        if not rows:
            raise Refusal("it has a header, and no pairs")
    return rows, warnings


def _text(data: bytes) -> str:
    """What is not Unicode is read as the code page in which western Windows saves a table."""
    text, encoding = decoded(data)
    is_legacy = encoding == "utf-8" and any("\udc80" <= letter <= "\udcff" for letter in set(text))
    return data.decode("cp1252", "replace").rstrip("\x1a") if is_legacy else text


def _find_header(text: str) -> tuple[str, int]:
    """The delimiter, and the index of the row that names the columns."""
    top = "".join(text.splitlines(keepends=True)[:_HEADER_ROWS])
    for delimiter in _DELIMITERS:
        for index, line in enumerate(split_rows(top, delimiter)):
            if set(_PAIR) <= set(map(column_of, line)):
                return delimiter, index
    raise Refusal("no row names the columns reference and template. Put those two words above the files")


def _names_an_image(row: TableRow) -> bool:
    """A total or a footnote does not, but a row with half a pair does."""
    paths = [path for column in _PAIR if (path := row.path(column))]
    return len(paths) == 2 or any(suffix_of(path) or os.path.exists(path) for path in paths)


def _unused(headings: list[str]) -> list[str]:
    """A misspelt option must not pass for a note."""
    warnings = []
    for heading in headings:
        if near := difflib.get_close_matches(heading.lower(), [*COLUMNS, "lambda"], 1, 0.8):
            warnings.append(f"The column {heading!r} is not used. Is it meant to be {near[0]!r}?")
    if headings:
        warnings.append(f"These columns are only copied to the summary: {', '.join(headings)}.")
    return warnings
