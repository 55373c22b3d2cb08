"""Name each row's folder. A name does not depend on the rows' order, unless two rows hold one pair."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

from .table import TableRow

_LONGEST = 60  # characters, of up to four bytes each
_SUFFIXES = re.compile(r"(\.ome|\.nii)?\.[a-z]\w{1,4}$", re.IGNORECASE)
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|summary\.(csv|html)", re.IGNORECASE)


def folder_names(rows: Sequence[TableRow]) -> list[str]:
    """The column ``name``, or else the shortest words from the files' names that tell the row apart.

    Each is one safe part of a path, and unique even where the file system ignores case.
    """
    choices = [_choices(row) for row in rows]
    counts = Counter(key for names in choices for key in {name.casefold() for name in names})
    wanted = [next((name for name in names if counts[name.casefold()] == 1), names[0]) for names in choices]
    taken, repeats, found = {name.casefold() for name in wanted}, Counter[str](), []
    for stem in wanted:
        name, key = stem, stem.casefold()
        repeats[key] += 1
        while repeats[key] > 1 and (name := f"{stem}-{repeats[key]}").casefold() in taken:
            repeats[key] += 1
        taken.add(name.casefold())
        found.append(name)
    return found


def _choices(row: TableRow) -> list[str]:
    if "name" in row.cells:
        return [_safe(row.cells["name"])]
    template, reference = (_endings(row.cells.get(column, "")) for column in ("template", "reference"))
    frame = f"_frame{row.cells['template_frame']}" if "template_frame" in row.cells else ""
    names = [name + frame for name in template]
    return [_safe(name) for name in (*names, *(f"{names[0]}_to_{name}" for name in reference))]


def _endings(cell: str) -> list[str]:
    """A file's name without its suffix, and then with one, two and three of its folders."""
    parts = PurePosixPath(_SUFFIXES.sub("", cell.strip(" \"'").replace("\\", "/"))).parts
    return ["_".join(parts[-count:]) for count in range(1, 5)]


def _safe(text: str) -> str:
    name = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", text))[-_LONGEST:].strip("._-") or "pair"
    return "pair_" + name if _RESERVED.fullmatch(name) else name
