"""BigWarp's landmarks: a name, whether the pair is in use, the moving point, and the fixed one."""

from ..failures import Refusal
from .cells import is_remark, plain, split_rows
from .columns import Table

_TRUTHS = ("true", "false")


def bigwarp_table(text: str, ndim: int, of_reference: bool) -> Table | None:
    """The fixed points, which are the reference's, or the moving ones. None for another kind of file."""
    for delimiter in ",;\t":
        rows = split_rows(text, delimiter) if any(word in text[:1000].lower() for word in _TRUTHS) else []
        filled = {number: _trimmed(row) for number, row in enumerate(rows) if not is_remark(row)}
        pairs = {n: row for n, row in filled.items() if len(row) > 1 and plain(row[1]).lower() in _TRUTHS}
        widths, start = {len(row) for row in pairs.values()}, min(pairs, default=0)
        has_header = any(len(row) > 2 for number, row in filled.items() if number < start)
        if widths not in ({6}, {8}) or has_header:
            continue
        if (count := widths.pop() // 2 - 1) < ndim:
            raise Refusal(f"it holds BigWarp's points in 2D, and the images are {ndim}D")
        first = 2 + count * of_reference
        unused = {n for n, row in pairs.items() if plain(row[1]).lower() == "false" or "Infinity" in row}
        return Table(
            rows,
            delimiter,
            list(range(first, first + count)),
            start,
            f"BigWarp's {'fixed' if of_reference else 'moving'} points",
            "calibrated",
            unused=frozenset(unused),
        )
    return None


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(number for number, cell in enumerate(row, 1) if cell.strip())]
