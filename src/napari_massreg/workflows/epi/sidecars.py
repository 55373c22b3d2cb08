"""The files beside a scan that describe it, as BIDS names and inherits them."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.spreadsheet import decoded

_LARGEST_SIDECAR = 50_000_000


def stem_of(path: Path) -> str:
    """The name without its format's suffix, which may be two."""
    return Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2") else path.stem


def sidecars_of(path: Path, suffix: str = ".json") -> list[Path]:
    """The most general first. Within a BIDS dataset, a file inherits from the folders above it."""
    path, stem = path.absolute(), stem_of(path)
    own = path.with_name(stem + suffix)
    depth = next((n for n, up in enumerate(path.parents) if (up / "dataset_description.json").is_file()), -1)
    *entities, kind = stem.split("_")
    inherited = [
        file
        for folder in reversed(path.parents[: depth + 1])
        for file in sorted(folder.glob("*" + suffix), key=lambda file: len(file.name))
        if file != own and file.stem.split("_")[-1] == kind and {*file.stem.split("_")[:-1]} <= {*entities}
    ]
    return inherited + [own] * own.is_file()


def stated_in_sidecars(path: Path) -> dict[str, Any]:
    return {key: value for sidecar in sidecars_of(path) for key, value in _read(sidecar).items()}


def _read(sidecar: Path) -> dict[str, Any]:
    try:
        data = _content(sidecar)
        # Scanners write names in legacy code pages, and tabs inside strings.
        stated = json.loads(data.decode(json.detect_encoding(data), "replace"), strict=False)
        if not isinstance(stated, dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read the sidecar {sidecar}: {error}.") from error
    return stated


def b_value_file(path: Path) -> Path | None:
    """The file that gives the diffusion weighting of each frame of a scan, if there is one."""
    return next(reversed(sidecars_of(path, ".bvals") + sidecars_of(path, ".bval")), None)


def read_b_values(file: Path) -> np.ndarray:
    """In s/mm², from one row or one column."""
    try:
        return np.array(re.findall(r"[^\s,;]+", decoded(_content(file))[0]), float)
    except Exception as error:
        raise InputError(
            f"Cannot read the b-values in {file} ({error}). Pick a frame with --frame."
        ) from error


def _content(sidecar: Path) -> bytes:
    if sidecar.stat().st_size > _LARGEST_SIDECAR:
        raise ValueError("it is too large")
    return sidecar.read_bytes()
