"""How a scan's phase was encoded, from its BIDS sidecars or from the user."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.formats import format_of, open_image
from ..inputs import InputImage
from .sidecars import sidecars_of, stated_in_sidecars, stem_of

DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")

_DIRECTION = re.compile(r"([ijkxyz])([-+]?)")  # FSL writes x, y and z
_LONGEST_READOUT = 1.0  # seconds; anything longer was given in milliseconds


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

    A ``direction`` with x is FSL's. ``remedy`` tells the user how to give a direction that nothing states.
    """
    stated = stated_in_sidecars(path) if direction is None or readout_time is None else {}
    if direction is not None:
        given = PhaseEncoding(direction, readout_time)  # so that a sidecar is not blamed for the arguments
        if "x" in direction.lower() and _is_mirrored_by_fsl(path):
            direction = given.reversed().direction
    elif (direction := stated.get("PhaseEncodingDirection")) is None:
        if not (sidecars := sidecars_of(path)):
            cause = f"there is no {stem_of(path)}.json beside it"
        elif "PhaseEncodingAxis" in stated:
            cause = f"{sidecars[-1].name} gives the axis, {stated['PhaseEncodingAxis']}, but not its sign"
        else:
            cause = f"{sidecars[-1].name} has no PhaseEncodingDirection"
        raise InputError(f"The phase-encoding direction of {path} is not stated: {cause}. {remedy}".strip())
    try:
        axis = "kji".index(PhaseEncoding(direction).direction[0])
        if readout_time is None:
            readout_time = _readout_time(stated, lambda: open_image(path).geometry.shape[axis])
        return PhaseEncoding(direction, readout_time)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def opposite(direction: str) -> str:
    """The other way along the same axis, in the same letters."""
    return direction.strip()[0] + "-" * (PhaseEncoding(direction).sign > 0)


def _is_mirrored_by_fsl(path: Path) -> bool:
    """FSL reverses the first axis of a right-handed NIfTI file as it reads it, so its x is then i-."""
    image = open_image(path)
    is_placed_nifti = format_of(image.suffix).name == "NIfTI" and image.geometry.placed
    return is_placed_nifti and bool(np.linalg.det(image.geometry.direction) > 0)


def _readout_time(stated: dict[str, Any], count_lines: Callable[[], int]) -> Any:
    """By BIDS's definitions. dcm2niix calls both times "Estimated" for scanners of Philips."""

    def lines() -> Any:
        return stated["ReconMatrixPE"] if _is_number(stated.get("ReconMatrixPE")) else count_lines()

    for prefix in ("", "Estimated"):
        if (time := stated.get(prefix + "TotalReadoutTime")) is not None:
            return time
        if _is_number(spacing := stated.get(prefix + "EffectiveEchoSpacing")):
            return spacing * (lines() - 1)
    if _is_number(bandwidth := stated.get("BandwidthPerPixelPhaseEncode", "")) and bandwidth > 0:
        return (lines() - 1) / max(bandwidth * lines(), 1e-30)
    return None
