"""Which files make one frame, where a microscope has written a file for each time, channel and plane."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..io.formats import natural_order, suffix_of

_NUMBER = re.compile(r"\d+")


def _marked(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{words})[-_=]?(\d+)", re.IGNORECASE)


_TIME = _marked("t|tp|time|timepoint|frame|gate|sk")
_CHANNEL = _marked("c|ch|chan|channel|w|wave")
_PLANE = _marked("z|slice|plane")
_POSITION = _marked("s|xy|pos|position|well|site|tile|series|scene")


@dataclass(frozen=True)
class FrameFiles:
    """``files[frame][channel][plane]``. A file that is missing is None."""

    files: list[list[list[Path | None]]]
    notes: tuple[str, ...] = ()

    @classmethod
    def one_each(cls, paths: Sequence[Path], *notes: str) -> "FrameFiles":
        return cls([[[path]] for path in paths], notes)


def grouped(paths: Sequence[Path]) -> FrameFiles:
    """Files whose names share a time are one frame. Any other order is the order of the frames."""
    names = [str(path)[: -len(suffix_of(path) or path.suffix) or None] for path in paths]
    found = _time_fields(names)
    times = (
        [] if found is None else [int(name[slice(*span)]) for name, span in zip(names, found, strict=True)]
    )
    if found is None or len(set(times)) in (1, len(paths)) or len(set(names)) < len(names):
        return FrameFiles.one_each(paths)
    rests = [name[:start] + "#" + name[stop:] for name, (start, stop) in zip(names, found, strict=True)]
    if _varies(_POSITION, rests):
        raise InputError(
            f"By their names, such as {paths[-1].name}, the files show several positions. Give the files of "
            "one, or pass --axes tyx to take each file for a frame."
        )
    has_planes = _varies(_PLANE, rests)
    planes = [int((_PLANE.findall(rest) or [0])[-1]) if has_planes else 0 for rest in rests]
    channels = [_PLANE.sub("z#", rest) if has_planes else rest for rest in rests]
    are_words = len({_NUMBER.sub("", channel) for channel in channels}) == len(set(channels))
    if not (are_words or _varies(_CHANNEL, channels)):
        note = (
            f"Two numbers vary in names such as {paths[-1].name}, and each file was taken for a frame. "
            "If one of them counts channels, put a c before it."
        )
        return FrameFiles.one_each(paths, note)
    named = dict(zip(zip(times, channels, planes, strict=True), paths, strict=True))
    ts, cs, zs = sorted(set(times)), sorted(set(channels), key=natural_order), sorted(set(planes))
    if len(named) < len(paths) or len(ts) * len(cs) * len(zs) > 2 * len(paths):
        return FrameFiles.one_each(paths)
    note = (
        f"By their names, the {len(paths)} files were taken for {len(ts)} frames of {len(cs)} channel(s) and "
        f"{len(zs)} plane(s). --axes tyx takes each file for a frame."
    )
    return FrameFiles([[[named.get((t, c, z)) for z in zs] for c in cs] for t in ts], (note,))


def are_parts(paths: Sequence[Path]) -> bool:
    """Whether the names differ only in numbers that count no channel, plane or position."""
    names = [path.name for path in paths]
    is_one_name = len({_NUMBER.sub("#", name) for name in names}) == 1
    return is_one_name and not any(_varies(pattern, names) for pattern in (_CHANNEL, _PLANE, _POSITION))


def are_times(paths: Sequence[Path]) -> bool:
    """Whether the names count time points, as t001 does."""
    return _varies(_TIME, [path.name for path in paths])


def _varies(pattern: re.Pattern[str], names: list[str]) -> bool:
    return len({tuple(pattern.findall(name)) for name in names}) > 1


def _time_fields(names: list[str]) -> list[tuple[int, int]] | None:
    """Where each name has its time: after a word for it, or else the unmarked number that varies most."""
    marked = [[match.span(1) for match in _TIME.finditer(name)] for name in names]
    unmarked = []
    for name in names:
        taken = {match.span(1) for each in (_CHANNEL, _PLANE, _POSITION) for match in each.finditer(name)}
        unmarked.append([match.span() for match in _NUMBER.finditer(name) if match.span() not in taken])

    def variety(spans: list[tuple[int, int]]) -> int:
        return len({name[slice(*span)] for name, span in zip(names, spans, strict=True)})

    def is_one_field(spans: list[tuple[int, int]]) -> bool:
        """Whether the text before it, or after it, is the same in all names. That of Cy5 is not."""
        parts = [(name[:start], name[stop:]) for name, (start, stop) in zip(names, spans, strict=True)]
        sides = [(_NUMBER.split(before)[-1], _NUMBER.split(after)[0]) for before, after in parts]
        return any(len(set(side)) == 1 for side in zip(*sides, strict=True))

    for numbers in (marked, unmarked):
        count = min(map(len, numbers))
        places = [[spans[place] for spans in numbers] for place in (*range(count), *range(-count, 0))]
        places = places if numbers is marked else list(filter(is_one_field, places))
        if places and variety(best := max(places, key=variety)) > 1:
            return best
    return None
