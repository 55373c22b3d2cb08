"""CSV files as spreadsheets save them, and cells as a spreadsheet will read them."""

import codecs
import re

from .failures import Refusal

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CURRENCY = "[$€£¥]"
# A sign starts a formula too, but a lone quantity, such as -5%, -inf or -3 mm/s, can call nothing.
_QUANTITY = re.compile(
    rf"[-+](?:inf|infinity|nan|∞|-*|{_CURRENCY}?[.,]?\d(?:[.,'’ \xa0\u202f]?\d)*[.,]?(?:e[-+]?\d+)?"
    rf"(?:\s?(?:[%‰°]|{_CURRENCY}|°?[^\W\d_]+(?:/[^\W\d_]+)?))?)",
    re.IGNORECASE,
)


def decoded(data: bytes) -> tuple[str, str]:
    """A table's text and its encoding. The bytes of a legacy code page pass through, as surrogates."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Refusal("it is a workbook. Save it as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "surrogateescape" if "8" in encoding else "strict").rstrip(
        "\x1a\0"
    ), encoding


def as_text(cell: str) -> str:
    """The cell, with a quote before it if a spreadsheet would run it as a formula."""
    content = cell.strip()
    is_formula = len(content) > 1 and content[0] in "=+-@＝＋－＠" and not _QUANTITY.fullmatch(content)
    return "'" + cell if is_formula else cell
