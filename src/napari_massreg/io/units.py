"""Units of length and time, as headers spell them."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

_LENGTHS = {  # symbol: the name in OME-Zarr, and millimetres
    "km": ("kilometer", 1e6),
    "m": ("meter", 1e3),
    "dm": ("decimeter", 100.0),
    "cm": ("centimeter", 10.0),
    "mm": ("millimeter", 1.0),
    "µm": ("micrometer", 1e-3),
    "nm": ("nanometer", 1e-6),
    "Å": ("angstrom", 1e-7),
    "pm": ("picometer", 1e-9),
    "in": ("inch", 25.4),
    "ft": ("foot", 304.8),
}
MILLIMETRES = {symbol: size for symbol, (_, size) in _LENGTHS.items()}
UNIT_NAMES = {symbol: name for symbol, (name, _) in _LENGTHS.items()}

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-12: "ps psec picosecond",
        1e-9: "ns nsec nanosecond",
        1e-6: "us usec microsec microsecond",
        1e-3: "ms msec millisec millisecond",
        1.0: "s sec second",
        60.0: "m min minute",
        3600.0: "h hr hour",
        86_400.0: "d day",
    }.items()
    for spelling in spellings.split()
}
_NO_UNIT = ("", "pixel", "pixels", "px", "voxel", "voxels", "frame", "frames", "none", "unknown", "?", "???")
_JAVA_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")  # how ImageJ writes what is not ASCII


def _plain(name: object) -> str:
    """Lower case ASCII, where the two micro signs are u and the two Ångström signs are a."""
    text = _JAVA_ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(name or "")).replace("Âµ", "µ")
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letters).strip(' ."').lower().replace("μ", "u").replace("metre", "meter")


_SYMBOLS = {_plain(spelling): symbol for symbol, name in UNIT_NAMES.items() for spelling in (symbol, name)}
_SYMBOLS |= {"micron": "µm", "umeter": "µm", "inches": "in", "feet": "ft", "angstroem": "Å"}


def unit_symbol(name: object) -> str | None:
    """The symbol of a unit of length, or None if it is no such unit."""
    plain = _plain(name)
    return _SYMBOLS.get(plain) or (_SYMBOLS.get(plain.removesuffix("s")) if len(plain) > 3 else None)


def common_unit(names: Sequence[object], notes: list[str]) -> tuple[str | None, list[float]]:
    """The first known unit of some axes, and the factor to it for each. Unknown units add to ``notes``."""
    symbols = [unit_symbol(name) for name in names]
    unit = next(filter(None, symbols), None)
    unknown = [str(name) for name in names if not unit_symbol(name) and _plain(name) not in _NO_UNIT]
    notes += [
        f"Its unit {name[:40]!r} is no known length, and was ignored." for name in dict.fromkeys(unknown)
    ]
    return unit, [MILLIMETRES[own] / MILLIMETRES[unit] if own and unit else 1.0 for own in symbols]


def in_seconds(interval: float, name: object, notes: list[str]) -> float | None:
    """A frame interval, or None if there is none. An unknown unit adds to ``notes``."""
    plain = _plain(name)
    seconds = _SECONDS.get(plain) or _SECONDS.get(plain.removesuffix("s"))
    if seconds is None and interval and plain not in _NO_UNIT:
        notes.append(f"Its frames are {interval:g} {str(name)[:40]!r} apart, which is no known time.")
    return float(interval * seconds) if seconds and 0 < interval < float("inf") else None


def even_interval(times: Sequence[float], notes: list[str]) -> float | None:
    """The step between frames' time stamps. Steps that differ by more than a tenth add to ``notes``."""
    step = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 0.0
    if not step > 0:
        return None
    if any(abs(later - earlier - step) > 0.1 * step for earlier, later in pairwise(times)):
        notes.append("Its frames are unevenly spaced in time; their times were ignored.")
        return None
    return step
