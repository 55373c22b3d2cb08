"""How a scan's phase was encoded, from its BIDS sidecars or from the user."""

import json
import re
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..inputs import InputImage

DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")

_DIRECTION = re.compile(r"([ijkxyz])([-+]?)")  # FSL writes x, y and z
_LONGEST_READOUT = 1.0  # seconds; anything longer was given in milliseconds
_LARGEST_SIDECAR = 50_000_000


@dataclass(frozen=True)
class PhaseEncoding:
    """As in BIDS: i, j and k are a NIfTI file's first three axes, which are an array's x, y and z.

    A field of f Hz moves signal by f·``readout_time`` voxels towards higher indices, or with "-" lower ones.
    """

    direction: str
    readout_time: float | None = None

    def __post_init__(self) -> None:
        if not (match := _DIRECTION.fullmatch(str(self.direction).strip().lower())):
            raise InputError(
                f"The phase-encoding direction is {self.direction!r}; it must be one of "
                f"{', '.join(DIRECTIONS)}."
            )
        letter = "ijk"["ijkxyz".index(match[1]) % 3]
        object.__setattr__(self, "direction", letter + match[2].strip("+"))
        time = self.readout_time
        if time is not None and not (_is_number(time) and 0 < time < _LONGEST_READOUT):
            raise InputError(f"The total readout time is {time!r}; give it in seconds, such as 0.05.")

    @property
    def sign(self) -> int:
        return -1 if self.direction.endswith("-") else 1

    def reversed(self) -> "PhaseEncoding":
        return PhaseEncoding(self.direction[0] + "-" * (self.sign > 0), self.readout_time)

    def axis_in(self, image: InputImage) -> int:
        """The axis of the image's grid."""
        stored, axes = "kji".index(self.direction[0]), image.geometry.axes
        if stored not in axes:
            raise InputError(f"{image.name} is one voxel thick along its phase encoding, {self.direction}.")
        return axes.index(stored)

    def vector_in(self, image: InputImage) -> np.ndarray:
        """One voxel's step in the direction of the encoding, in the indices of the image's grid."""
        return self.sign * np.eye(len(image.geometry.grid))[self.axis_in(image)]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def read_encoding(
    path: Path, direction: str | None = None, readout_time: float | None = None, remedy: str = ""
) -> PhaseEncoding:
    """What the sidecars of an image file state, wherever the arguments are silent.

    ``remedy`` tells the user how to give a direction that nothing states.
    """
    stated = stated_in_sidecars(path) if direction is None or readout_time is None else {}
    if direction is not None:
        PhaseEncoding(direction, readout_time)  # so that a sidecar is not blamed for the arguments
    elif (direction := stated.get("PhaseEncodingDirection")) is None:
        if not (sidecars := _sidecars(path)):
            cause = f"there is no {stem_of(path)}.json beside it"
        elif "PhaseEncodingAxis" in stated:
            cause = f"{sidecars[-1].name} gives the axis, {stated['PhaseEncodingAxis']}, but not its sign"
        else:
            cause = f"{sidecars[-1].name} has no PhaseEncodingDirection"
        raise InputError(f"The phase-encoding direction of {path} is not stated: {cause}. {remedy}".strip())
    try:
        return PhaseEncoding(direction, _readout_time(stated) if readout_time is None else readout_time)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _readout_time(stated: dict[str, Any]) -> Any:
    echo_spacing, lines = (stated.get(key, "") for key in ("EffectiveEchoSpacing", "ReconMatrixPE"))
    if stated.get("TotalReadoutTime") is None and _is_number(echo_spacing) and _is_number(lines):
        return echo_spacing * (lines - 1)
    return stated.get("TotalReadoutTime")


def stem_of(path: Path) -> str:
    """The name without its format's suffix, which may be two."""
    return Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2") else path.stem


def stated_in_sidecars(path: Path) -> dict[str, Any]:
    return {key: value for sidecar in _sidecars(path) for key, value in _read(sidecar).items()}


def _sidecars(path: Path) -> list[Path]:
    """The most general first. Within a BIDS dataset, a file inherits from the folders above it."""
    path, stem = path.absolute(), stem_of(path)
    own = path.with_name(stem + ".json")
    depth = next((n for n, up in enumerate(path.parents) if (up / "dataset_description.json").is_file()), -1)
    *entities, kind = stem.split("_")
    inherited = [
        file
        for folder in reversed(path.parents[: depth + 1])
        for file in sorted(folder.glob("*.json"), key=lambda file: len(file.name))
        if file != own and file.stem.split("_")[-1] == kind and {*file.stem.split("_")[:-1]} <= {*entities}
    ]
    return inherited + [own] * own.is_file()


def _read(sidecar: Path) -> dict[str, Any]:
    try:
        if sidecar.stat().st_size > _LARGEST_SIDECAR:
            raise ValueError("it is too large")
        data = sidecar.read_bytes()
        # Scanners write names in legacy code pages, and tabs inside strings.
        stated = json.loads(data.decode(json.detect_encoding(data), "replace"), strict=False)
        if not isinstance(stated, dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read the sidecar {sidecar}: {error}.") from error
    return stated
