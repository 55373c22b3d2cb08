"""Tell which points of several files are the same landmark: by name, or else by row."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from .cells import cells_at, is_number, plain
from .file import PointFile

_NAME_HEADINGS = ("name", "label", "landmark", "point", "id")


def matches_by_name(files: Sequence[PointFile]) -> tuple[np.ndarray, list[str]] | None:
    """The number of each landmark's point in each file, or -1, as (files, landmarks); and their names.

    None unless each file shares more than half of its names, or of the first file's, with the first.
    """
    names = [_names(file) for file in files]
    keys = [{name.casefold(): number for name, number in each.items()} for each in names]
    if not all(2 * len(each.keys() & keys[0].keys()) > min(len(each), len(keys[0])) for each in keys):
        return None
    spellings = {name.casefold(): name for each in reversed(names) for name in each}
    order = list(dict.fromkeys(key for each in keys for key in each))
    return np.array([[each.get(key, -1) for key in order] for each in keys]), [
        spellings[key] for key in order
    ]


def matches_by_row(files: Sequence[PointFile]) -> tuple[np.ndarray, list[str]] | None:
    """Like `matches_by_name`. A row without coordinates keeps its place, so that it shifts no other.

    Blank rows, and rows below the last point, may be only layout. They count as far as that makes the files
    equally long. None if nothing does.
    """
    for with_blank, with_last in product((True, False), repeat=2):
        places = [_places(file, with_blank, with_last) for file in files]
        if len(set(map(len, places))) == 1:
            return np.array(places), [f"number {number + 1}" for number in range(len(places[0]))]
    return None


def _places(file: PointFile, with_blank: bool, with_last: bool) -> list[int]:
    numbers, rows = {row: number for number, row in enumerate(file.point_rows)}, file.table.rows
    for row in file.empty_rows:
        is_last, is_blank = row > file.point_rows[-1], not "".join(rows[row]).strip()
        if (with_blank or not is_blank) and (not is_last or (with_last and len(rows[row]) > 1)):
            numbers[row] = -1
    return [numbers[row] for row in sorted(numbers)]


def _names(file: PointFile) -> dict[str, int]:
    """The number of each name's point, or -1, from the first column that gives each its own name."""
    table, numbers = file.table, {row: number for number, row in enumerate(file.point_rows)}
    header = [] if table.header_row is None else table.rows[table.header_row]
    headings = [re.sub(r"[\W_]", "", plain(cell).lower()) for cell in header]
    named = [headings.index(heading) for heading in _NAME_HEADINGS if heading in headings]
    for column in [*named, *([0] if 0 not in table.columns else [])]:
        cells = {row: cells_at(table.rows[row], [column])[0] for row in (*file.empty_rows, *numbers)}
        own = [cells[row].casefold() for row in numbers]
        # Numbers under another heading only count the rows, from 0 or from 1.
        if all(own) and len(set(own)) == len(own) and (column in named or not any(map(is_number, own))):
            return {cells[row]: numbers.get(row, -1) for row in (*file.empty_rows, *numbers) if cells[row]}
    return {}
