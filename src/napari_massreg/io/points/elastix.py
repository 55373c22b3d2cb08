"""The point files of elastix and transformix: "index" or "point", a count, and the coordinates, x first."""

import re

from ..failures import Refusal
from .cells import is_number
from .columns import Table

_START = re.compile(r"\s*(?:(index|point)\s+)?(\d{1,12})[ \t]*[\r\n]", re.IGNORECASE)
_TRANSFORMIX_OUTPUT = re.compile(r"Point\s+\d+\s*; InputIndex")


def elastix_table(text: str, ndim: int) -> Table | None:
    """The file as a table, or None if it is not of this kind. Without the first word it holds indices."""
    if _TRANSFORMIX_OUTPUT.match(text):
        raise Refusal("it is transformix's output, with several sets of points. Save one set as x, y and z")
    if not (start := _START.match(text)):
        return None
    kind, count, words = (start[1] or "").lower(), int(start[2]), text[start.end() :].split()
    rows = [line.split() for line in text[start.end() :].splitlines() if line.strip()]
    if not kind and not (len(rows) == count and all(map(is_number, words))):
        return None
    if len(rows) != count and len(words) == count * ndim and len(set(map(len, rows)) - {2, 3}) > 0:
        rows = [words[first : first + ndim] for first in range(0, len(words), ndim)]  # lines mean nothing
    if len(rows) != count:
        raise Refusal(f"it announces {count} points, and holds {len(rows)}. Correct the count")
    widths = set(map(len, rows)) or {ndim}
    if widths not in ({ndim}, {3}) or not all(map(is_number, words)):
        raise Refusal(
            f"the deformation is {ndim}D, so each point must be {ndim} numbers, separated by spaces"
        )
    columns = list(range(widths.pop()))
    return Table(
        [[word] for word in start.groups() if word] + rows,
        " ",
        columns,
        1 + bool(kind),
        f"elastix's {kind or 'index'} lines",
        "physical" if kind == "point" else "pixels",
        in_itk=kind == "point",
    )
