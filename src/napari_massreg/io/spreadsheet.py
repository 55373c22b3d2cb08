"""Cells of a CSV file, as a spreadsheet will read them."""

import re

_CURRENCY = "[$€£¥]"
# A sign starts a formula too, but a lone quantity, such as -5%, -inf or -3 mm/s, can call nothing.
_QUANTITY = re.compile(
    rf"[-+](?:inf|infinity|nan|∞|-*|{_CURRENCY}?[.,]?\d(?:[.,'’ \xa0\u202f]?\d)*[.,]?(?:e[-+]?\d+)?"
    rf"(?:\s?(?:[%‰°]|{_CURRENCY}|°?[^\W\d_]+(?:/[^\W\d_]+)?))?)",
    re.IGNORECASE,
)


def as_text(cell: str) -> str:
    """The cell, with a quote before it if a spreadsheet would run it as a formula."""
    content = cell.strip()
    is_formula = len(content) > 1 and content[0] in "=+-@＝＋－＠" and not _QUANTITY.fullmatch(content)
    return "'" + cell if is_formula else cell
