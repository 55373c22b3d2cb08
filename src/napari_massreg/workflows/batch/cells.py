"""What the heading of a column means, and what its cells say, as people and spreadsheets spell them."""

import os
import re
import unicodedata
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io.points.cells import plain
from ...options import SPECS
from ..inputs import ReadOptions

PATHS = ("reference", "template", "mask", "template_mask", "reference_landmarks", "template_landmarks")
FRAMES = ("reference_frame", "template_frame")
COLUMNS = ("name", *PATHS, *FRAMES, *SPECS, *(field.name for field in fields(ReadOptions)))

_KINDS = {name: spec.kind for name, spec in SPECS.items()} | dict.fromkeys(
    [*FRAMES, "channel_axis", "interleaved_channels", "interleaved_planes", "plane"], int
)
_KINDS |= {"ignore_geometry": bool, "nan": float}
_NUMBERS_OR_NAMES = ("channel", "template_channel", "scene", "template_scene")
_SYNONYMS = {"fixed": "reference", "ref": "reference", "moving": "template", "points": "landmarks"}
_FILLERS = ("file", "filename", "path", "image")
_EMPTY = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null")
_TRUTHS = dict.fromkeys(["true", "yes", "y", "on", "1", "x", "wahr", "vrai", "verdadero"], True)
_TRUTHS |= dict.fromkeys(["false", "no", "n", "off", "0", "falsch", "faux", "falso"], False)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


def _key(heading: str) -> str:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain(heading)).lower())
    if words[1:] and words[-2:] == ["file", "name"]:
        words.pop()
    return "".join(_SYNONYMS.get(word, word) for word in words if word not in _FILLERS)


_BY_KEY = {_key(spec.label): name for name, spec in SPECS.items()} | {_key(name): name for name in COLUMNS}
_BY_KEY |= {"lambda": "lam", "referencemask": "mask"}


def column_of(heading: str) -> str | None:
    """Which of `COLUMNS` a heading such as "Moving image", "--template-mask" or "λ" stands for."""
    return _BY_KEY.get(_key(heading))


def is_empty(cell: str) -> bool:
    return plain(cell).lower() in _EMPTY


def path_in(cell: str, folder: Path) -> Path:
    """The file that a cell names, from the table's ``folder``. It is taken as typed if that exists."""
    typed = cell.strip()
    bare = typed.strip("\ufeff\u200b \xa0").lstrip("='").strip("\"'“”")
    spellings = [typed, bare, bare.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[-1]) for form in ("NFC", "NFD")]  # type: ignore[arg-type]
    paths = [folder / os.path.expanduser(each) for each in spellings]
    return next(filter(os.path.exists, paths), paths[0])


def value_in(cell: str, column: str, delimiter: str) -> Any:
    """An option's value. None leaves the choice to the run."""
    text = plain(cell).lstrip("='").strip('"').lower()
    spec, kind = SPECS.get(column), _KINDS.get(column, str)
    if spec and spec.optional and text in ("auto", "automatic", "none") and text not in spec.choices:
        return None
    if column == "spacing" or (spec and spec.per_axis):
        separators = r"[\s;x×]+|,\s+" + "|," * ("." in text)
        words = filter(None, re.split(separators, text.strip("()[]")))
        return [_whole(_number(word, column, delimiter), kind) for word in words]
    if kind is bool:
        if text not in _TRUTHS:
            raise InputError(f"The column {column} holds {cell!r}; it must be yes or no.")
        return _TRUTHS[text]
    if column in _NUMBERS_OR_NAMES:
        if not _NUMBER.fullmatch(text):
            return text  # names are matched without regard to capitals
        kind = int
    if kind not in (int, float):
        return text
    return _whole(_number(text, column, delimiter), kind)


def _whole(number: float, kind: type) -> float:
    return int(number) if kind is int and number.is_integer() else number


def _number(text: str, column: str, delimiter: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise InputError(f"The column {column} holds {text!r}; it must be a plain number.")
    if (match := _MAYBE_THOUSANDS.fullmatch(text)) and (match[1] == "," or delimiter == ";"):
        raise InputError(
            f"In the column {column}, {text} may be a fraction or thousands. "
            f"Write {text}0 or {text.replace(match[1], '')}."
        )
    return float(text.replace(",", "."))
