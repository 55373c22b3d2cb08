"""A movie's records: its summary and then its blocks, in one file that only grows.

A record is its length in 8 bytes, least significant first, and then a ZIP of a JSON member and .npy members.
A run that is killed tears at most the last one.
"""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...track.movie.correction import Correction
from ...track.movie.score import Score
from ..state import report_entries, report_from
from .block import FinishedBlock

_JSON = "record.json"
_PACKED = ("unseen", "uncovered", "count")  # nearly constant, unlike the rest


@dataclass(frozen=True)
class MovieSummary:
    """What was learned from the sample, and holds for the whole movie."""

    correction: Correction
    reference: np.ndarray  # (channels, *shape)
    score: Score | None
    error: float | None  # of a typical frame's motion, RMS in pixels, as far as noise causes it
    sample: dict[int, str]  # the digests of its frames, by their numbers


def encoded(record: MovieSummary | FinishedBlock) -> bytes:
    content: dict[str, Any]
    if isinstance(record, MovieSummary):
        score = record.score and asdict(record.score)
        content = {"correction": asdict(record.correction), "score": score, "error": record.error}
        content["sample"], arrays = record.sample, {"reference": record.reference}
    else:
        content = {"frames": list(map(report_entries, record.reports)), "digests": record.digests}
        content |= {"splines": list(record.splines), "unseen": list(record.unseen)}
        arrays = {name: getattr(record, name) for name in ("total", "uncovered", "count")}
        arrays |= {name: np.array(list(getattr(record, name).values())) for name in ("splines", "unseen")}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_JSON), json.dumps(content), zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            np.save(member := io.BytesIO(), array)
            method = zipfile.ZIP_DEFLATED if name in _PACKED else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name + ".npy"), member.getvalue(), method, 1)
    return len(buffer.getvalue()).to_bytes(8, "little") + buffer.getvalue()


def append(path: Path, record: MovieSummary | FinishedBlock) -> int:
    """Write a record at the end, and return where it starts. A failure leaves the file as it was."""
    data = encoded(record)
    start = path.stat().st_size if path.exists() else 0
    try:
        with path.open("ab") as file:
            file.write(data)
    except BaseException as error:
        with suppress(OSError):
            os.truncate(path, start)
        if isinstance(error, OSError) and error.filename is None:
            error.filename = os.fspath(path)
        raise
    return start


def read_at(path: Path, start: int) -> tuple[MovieSummary | FinishedBlock | None, int]:
    """A record, or None if it is damaged, and where it ends; ``start`` if it is torn."""
    with path.open("rb") as file:
        file.seek(start)
        length = int.from_bytes(file.read(8), "little")
        if not 0 < length <= path.stat().st_size - start - 8:
            return None, start
        data = file.read(length)
    try:
        return _decoded(data), start + 8 + length
    except MemoryError:
        raise
    except Exception:  # ZIP, JSON and NumPy report damage through many types
        return None, start + 8 + length


def records(path: Path) -> Iterator[tuple[MovieSummary | FinishedBlock, int, int]]:
    """The whole records, each with its start and its end."""
    start = 0
    while path.is_file():
        record, end = read_at(path, start)
        if end == start:
            return
        if record is not None:
            yield record, start, end
        start = end


def _decoded(data: bytes) -> MovieSummary | FinishedBlock:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        content = json.loads(archive.read(_JSON))
        names = [name for name in archive.namelist() if name != _JSON]
        arrays = {name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in names}
    if "correction" in content:
        entries: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in content["correction"].items()}
        score = content["score"] and Score(**content["score"])
        sample = {int(number): str(digest) for number, digest in content["sample"].items()}
        return MovieSummary(Correction(**entries), arrays["reference"], score, content["error"], sample)
    for name in ("splines", "unseen"):
        arrays[name] = dict(zip(content[name], arrays[name], strict=True))
    return FinishedBlock(tuple(map(report_from, content["frames"])), tuple(content["digests"]), **arrays)
