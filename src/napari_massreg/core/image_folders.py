"""What an image that is stored as a folder holds besides that image, and would be lost with it."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini")  # of file browsers
_CHUNK_KEY = re.compile(r"c|(c\.)?\d+(\.\d+)*")
_WRITTEN_SLICE = re.compile(r"\d{5,}\.dcm")


def extra_entry(folder: Path) -> Path | None:
    """The first entry that is no part of one Zarr image, or of a DICOM series as we name its slices.

    That may be an image's ``labels``, a store's other arrays, a plate's wells, or a user's notes.
    """
    if any((folder / name).is_file() for name in _ZARR_METADATA):
        return next(_extra_in_zarr(folder), None)
    return next((path for path in entries(folder) if not _WRITTEN_SLICE.fullmatch(path.name)), None)


def entries(folder: Path) -> list[Path]:
    """What is in a folder, without what file browsers leave there."""
    return [folder / name for name in sorted(os.listdir(folder)) if not _LITTER.fullmatch(name)]


def _extra_in_zarr(folder: Path, levels: set[Path] | None = None) -> Iterator[Path]:
    """``levels`` are the arrays of the image, or None at the top of the store."""
    described = _json(folder / "zarr.json")
    is_array = (folder / ".zarray").is_file() or described.get("node_type") == "array"
    if levels is None:
        levels = _levels(folder, described.get("attributes") or _json(folder / ".zattrs"))
    for path in entries(folder):
        if path.name in _ZARR_METADATA or (is_array and _CHUNK_KEY.fullmatch(path.name)):
            continue
        if path.is_dir() and any(level.is_relative_to(path) for level in levels):
            yield from _extra_in_zarr(path, levels)
        else:
            yield path


def _levels(folder: Path, attributes: Any) -> set[Path]:
    try:
        first = attributes.get("ome", attributes)["multiscales"][0]
        return {folder / dataset["path"] for dataset in first["datasets"]}
    except (LookupError, TypeError, AttributeError):
        return set()


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
