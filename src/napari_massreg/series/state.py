"""The JSON files of a series' folder, which docs/series.md describes."""

import json
import math
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from ..assess.doubt import Doubt
from ..core.atomic import replacing
from ..core.checks import check_shape
from ..core.run_folder import MANIFEST, START_AGAIN
from ..deformation.checks import checked_spacing
from ..errors import InputError
from ..options import Options, given_values
from ..result import Status
from .frame import FrameReport

VERSION, MOVIE_VERSION = 1, 2  # a folder of pairs is as it always was
MOST_FRAMES = 1_000_000

_FORMAT = "napari-massreg series"
_MOST_CHANNELS = 10_000
_LARGEST_FILE = 1_000_000
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Manifest:
    """What a run must share with an earlier one to resume it. The images are given by their digests."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    reference: str
    options: Options
    mask: str | None = None
    chain_length: int | None = None  # early folders do not tell
    channel_axis: int | None = None  # among the axes of the series
    channels: int = 1

    @property
    def is_movie(self) -> bool:
        return self.options.solve == "together"

    def write(self, path: Path) -> None:
        head = {"format": _FORMAT, "version": MOVIE_VERSION if self.is_movie else VERSION}
        _write_json(path, head | vars(self) | {"options": asdict(self.options)})

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path, version = folder / MANIFEST, VERSION
        try:
            found = _read_json(path)
            if found["format"] == _FORMAT and (version := int(found["version"])) in (VERSION, MOVIE_VERSION):
                return cls._checked(found)
        except _DAMAGE:
            version = VERSION
        if version > MOVIE_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this napari-massreg reads up to "
                f"version {MOVIE_VERSION}. Upgrade napari-massreg to resume it."
            )
        raise InputError(f"{path} is damaged, or is not the state of a series. {START_AGAIN}")

    @classmethod
    def _checked(cls, found: dict[str, Any]) -> "Manifest":
        shape = tuple(found["shape"])
        if not all(type(n) is int for n in shape) or not 0 < shape[0] <= MOST_FRAMES:
            raise ValueError(shape)
        check_shape(shape[1:], "frame")
        spacing = checked_spacing(found["spacing"], len(shape) - 1)
        # An option that a later release added counts as what the earlier one did.
        options = Options(**{"match": "brightness"} | found["options"])
        axis, channels = found.get("channel_axis"), found.get("channels", 1)
        if axis not in (None, *range(1, len(shape) + 1)) or channels not in range(1, _MOST_CHANNELS):
            raise ValueError(axis, channels)
        reference, mask, chain_length = found["reference"], found.get("mask"), found.get("chain_length")
        return cls(shape, spacing, reference, options, mask, chain_length, axis, channels)

    def differences(self, earlier: "Manifest") -> list[str]:
        now, then = (vars(each) | asdict(each.options) | {"options": None} for each in (self, earlier))
        if earlier.chain_length is None:
            del now["chain_length"]
        return [name for name, value in now.items() if then[name] != value]


def resumed_options(options: Options, folder: Path | None, overwrite: bool) -> Options:
    """The options with which a run goes on in ``folder``.

    A run that began before there was a ``match`` goes on matching brightness, unless the user asks otherwise.
    """
    if folder is None or overwrite or "match" in given_values(options):
        return options
    try:
        is_early = "match" not in _read_json(folder / MANIFEST)["options"]
    except _DAMAGE:  # no run is there, or `Manifest.read` will say what is wrong with it
        return options
    return replace(options, match="brightness") if is_early else options


def report_entries(report: FrameReport) -> dict[str, Any]:
    """A frame's report, for JSON."""
    return {"report": vars(report), "doubts": [vars(doubt) for doubt in report.doubts]}


def report_from(entries: dict[str, Any]) -> FrameReport:
    """The inverse of `report_entries`. It raises if they are damaged."""
    saved = entries["report"]
    doubts = zip(saved.get("doubts", ()), entries.get("doubts", ()), strict=True)
    listed = {
        "warnings": tuple(map(str, saved["warnings"])),
        "doubts": tuple(Doubt(sentence, **rest) for sentence, rest in doubts),
    }
    report = FrameReport(**saved | listed)
    if not all(
        _fits(getattr(report, each.name), each.type) for each in fields(report) if each.name not in listed
    ):
        raise ValueError(saved)
    return report


def write_record(path: Path, report: FrameReport, fingerprint: str | None) -> None:
    _write_json(path, {"version": VERSION, "input": fingerprint} | report_entries(report))


def read_record(path: Path, index: int) -> tuple[FrameReport, str] | None:
    """A frame's report and the digest of its input, or None if the record is missing or damaged."""
    try:
        report = report_from(record := _read_json(path))
        is_valid = report.index == index and report.status.upper() in Status.__members__
        return (report, record["input"]) if is_valid and isinstance(record["input"], str) else None
    except _DAMAGE:
        return None


def _fits(value: Any, kind: Any) -> bool:
    return isinstance(value, kind) and not (isinstance(value, float) and math.isinf(value))


def _read_json(path: Path) -> Any:
    with path.open("rb") as file:
        return json.loads(file.read(_LARGEST_FILE))


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
