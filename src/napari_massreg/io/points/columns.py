"""Find the separator of a table, and the columns that hold x, y and z."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..failures import Refusal
from ..units import unit_symbol
from .cells import are_missing, cells_at, is_number, is_remark, plain, split_rows

_DELIMITERS = "\t;|, "
_HEADER_ROWS = 100  # how far down a header is looked for
_LONGEST_NAME = 200
_NAMES = {  # of the columns for x, y and z, with the coordinates that they imply
    ("x", "y", "z"): None,
    ("column", "row", "plane"): "pixels",
    ("col", "row", "plane"): "pixels",
    ("xm", "ym", "zm"): None,
    ("r", "a", "s"): "ras",
    ("l", "p", "s"): "physical",
}
_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.*)[)\]]|[\s_/]+(px|pixels?|[mcnμu]m|microns?))")
_PIXELS = re.compile(r"px|pixels?|voxels?")
_DECORATION = re.compile(r"^(?:position|pos|location|center|centre|centroid|coord|point)+(?=[xyz]$)")
_NUMBERED_AXIS = re.compile(r"(?:axis|centroid|dim)(\d)")


@dataclass(frozen=True)
class Table:
    rows: list[list[str]]
    delimiter: str
    columns: list[int]  # those of x, y and, if there is one, z
    first_row: int  # below the header
    description: str  # which columns were taken for what
    coordinates: str | None = None  # a key of `workflows.points.COORDINATES`, if the file tells
    unit: str | None = None
    header_row: int | None = None  # the one that names the columns
    in_itk: bool = False  # positions are those of the image as ITK reads it
    unused: frozenset[int] = frozenset()  # rows whose points are switched off


def find_table(text: str, ndim: int, chosen: Sequence[str] | None) -> Table:
    if chosen is not None and len(chosen) < ndim:
        raise Refusal(f"the deformation is {ndim}D, so --columns must name {ndim} columns")
    top = "".join(text.splitlines(keepends=True)[:_HEADER_ROWS])
    for delimiter in _DELIMITERS:
        for number, row in enumerate(split_rows(top, delimiter)):
            if found := _named_columns(row, ndim, chosen):
                columns, coordinates = found
                names = ", ".join(row[column].strip() for column in columns)
                description = f"columns {names} as {', '.join('xyz'[: len(columns)])}"
                units = {_name_and_unit(row[column])[1] for column in columns} - {""}
                units = units or _units_below(split_rows(top, delimiter)[number + 1 :], columns)
                if len({unit_symbol(unit) for unit in units}) > 1:
                    raise Refusal(f"its columns {names} have different units. Convert them to one")
                unit = next(map(unit_symbol, units), None)
                is_trackmates = row[columns[0]].strip() == "POSITION_X"
                if unit is not None:
                    coordinates = coordinates or ("calibrated" if is_trackmates else "physical")
                elif units and all(map(_PIXELS.fullmatch, units)):
                    coordinates = "pixels"
                return Table(
                    split_rows(text, delimiter),
                    delimiter,
                    columns,
                    number + 1,
                    description,
                    coordinates,
                    unit,
                    number,
                )
    return _unnamed_table(text, ndim, chosen)


def _units_below(rows: list[list[str]], columns: list[int]) -> set[str]:
    """The units in a row of their own between the header and the points, as TrackMate writes them."""
    for row in rows:
        cells = [cell.lower().replace("\udcb5", "μ").strip("()[] ") for cell in cells_at(row, columns[:2])]
        if any(map(is_number, cells)):
            break
        if all(unit_symbol(cell) or _PIXELS.fullmatch(cell) for cell in cells):
            return set(cells)
    return set()


def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = (
        plain(cell[:_LONGEST_NAME]).lower().replace("\udcb5", "μ")
    )  # the micro sign of Windows and Mac code pages
    name, unit = (match[1], match[2] or match[3]) if (match := _UNIT.fullmatch(cell)) else (cell, "")
    return _DECORATION.sub("", re.sub(r"[\W_]|coord(inate)?s?$", "", name)), unit


def _named_columns(
    row: list[str], ndim: int, chosen: Sequence[str] | None
) -> tuple[list[int], str | None] | None:
    """The columns of x, y and z, if this row is the header."""
    if chosen is not None:
        names, wanted = ([plain(cell).lower() for cell in cells] for cells in (row, chosen))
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
        rows = split_rows(text, delimiter)
        filled = [(number, row) for number, row in enumerate(rows) if not is_remark(row)]
        numeric = [
            (number, row) for number, row in filled if any(map(is_number, cells_at(row, range(len(row)))))
        ]
        used = sorted({column for _, row in numeric for column, cell in enumerate(row) if cell.strip()})
        columns = [int(name) - 1 for name in chosen] if chosen else used[::-1]
        last = max(columns, default=0)
        has_points = any(
            len(row) > last and all(map(is_number, cells_at(row, columns))) for _, row in numeric
        )
        if len(columns) < ndim or not has_points:
            continue
        has_header = any(
            number < numeric[0][0]
            and len(row) > last
            and all(cells := cells_at(row, columns))
            and not are_missing(cells)
            for number, row in filled
        )
        if chosen is None and (has_header or len(columns) > ndim):
            break
        description = f"columns {', '.join(str(column + 1) for column in columns)} as {wanted}"
        return Table(rows, delimiter, columns, 0, description)
    raise Refusal(f"it has no columns named {wanted}. Give their names or numbers with --columns")
