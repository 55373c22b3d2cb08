"""Points between files, the world and an image's indices, and through a deformation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation import Deformation
from ..errors import InputError
from ..io.geometry import Geometry
from ..io.points import PointFile, read_points
from .inputs import InputImage

DIRECTIONS = ("reference", "template")
COORDINATES = {"pixels": "in pixels", "physical": "as physical LPS", "ras": "as physical RAS"}

_TILTED = 1e-6


def in_indices(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., d) points under a homogeneous matrix."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def moved_points(
    deformation: Deformation, points: np.ndarray, to: str = "reference", matrix: np.ndarray | None = None
) -> np.ndarray:
    """(n, d) points through the map. ``matrix`` takes the deformation's indices to the points' own."""
    move = deformation.to_template if to == "template" else deformation.to_reference
    if matrix is None:
        return move(points)
    return in_indices(matrix, move(in_indices(np.linalg.inv(matrix), points)))


def count_outside(indices: np.ndarray, shape: tuple[int, ...]) -> int:
    return int(np.count_nonzero(((indices < -0.5) | (indices > np.subtract(shape, 0.5))).any(axis=1)))


@dataclass(frozen=True)
class InputPoints:
    """A file of points, and what its numbers mean."""

    path: Path
    file: PointFile
    coordinates: str

    @property
    def is_in_itk(self) -> bool:
        """Whether they are positions in their image as ITK reads it, as elastix's are."""
        return self.file.table.in_itk and self.coordinates != "pixels"

    def indices_on(self, grid: Geometry) -> np.ndarray:
        """The points as (n, d) indices of the image that they belong to."""
        points, ndim = self.file.points, len(grid.grid)
        if self.coordinates == "pixels":
            return points[:, ndim - 1 :: -1]
        grid = grid.in_unit(self.file.table.unit)
        if not (grid.scaled or self.is_in_itk):
            raise InputError(
                f"The points in {self.path} are physical, and their image has no known place in space. "
                "Name the reference image with --reference, or pass --coordinates pixels."
            )
        if points.shape[1] == 2 and np.abs(grid.direction[2, [2 - a for a in grid.axes]]).max() > _TILTED:
            raise InputError(f"The image's plane is tilted, so the points in {self.path} need a z column.")
        heights = np.full(len(points), grid.origin[2])
        return grid.to_indices(np.column_stack([points * self._signs, heights])[:, :3])

    def placed_at(self, indices: np.ndarray, start: Geometry, end: Geometry) -> np.ndarray:
        """What the file is to hold for points of ``start`` that have moved to these indices of ``end``."""
        if self.coordinates == "pixels":
            return indices[:, ::-1]
        points, unit = self.file.points, self.file.table.unit
        shifts = end.in_unit(unit).to_world(indices) - start.in_unit(unit).to_world(self.indices_on(start))
        return points + shifts[:, : points.shape[1]] * self._signs

    @property
    def _signs(self) -> np.ndarray:
        return np.array([-1, -1, 1] if self.coordinates == "ras" else [1, 1, 1])[: self.file.points.shape[1]]


def open_points(
    path: Path,
    ndim: int,
    coordinates: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> InputPoints:
    if coordinates not in (None, *COORDINATES):
        raise InputError(f"coordinates is {coordinates!r}; it must be one of {', '.join(COORDINATES)}.")
    file = read_points(path, ndim, columns, decimal)
    return InputPoints(path, file, coordinates or file.table.coordinates or "pixels")


def landmark_files(landmarks: Any) -> list[Path]:
    is_pair = isinstance(landmarks, tuple | list)
    return [Path(each) for each in landmarks if isinstance(each, str | Path)] if is_pair else []


def open_landmarks(landmarks: Any, images: Sequence[InputImage]) -> tuple[Any, list[str]]:
    """A file or an array for each image as that image's own indices, and notes on how files were read."""
    if isinstance(landmarks, str | Path) or (landmark_files(landmarks) and len(landmarks) != len(images)):
        others = "the template's" if len(images) == 2 else f"those of each of the {len(images) - 1} frames"
        raise InputError(f"The landmarks must be {len(images)} files: the reference's points, then {others}.")
    if not landmark_files(landmarks):
        return landmarks, []
    indices: list[Any] = []
    notes = []
    for points, image in zip(landmarks, images, strict=True):
        if isinstance(points, str | Path):
            opened = open_points(Path(points), len(image.geometry.grid))
            notes += [f"{points}: {note}" for note in opened.file.notes]
            points = opened.indices_on(image.grid_in_itk if opened.is_in_itk else image.geometry)
        if len(points) != len((indices or [points])[0]):
            raise InputError(
                f"The landmarks are unpaired: the reference has {len(indices[0])}, and {image.name} has "
                f"{len(points)}. Give the same points, in the same order, for every image."
            )
        indices.append(points)
    return tuple(indices), notes
