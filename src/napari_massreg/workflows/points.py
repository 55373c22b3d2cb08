"""Points between files, the world and an image's indices, and through a deformation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..deformation import Deformation
from ..errors import InputError
from ..io.geometry import Geometry, affine_from
from ..io.points import PointFile, read_points

DIRECTIONS = ("reference", "template")
COORDINATES = {
    "pixels": "in pixels",
    "physical": "as physical LPS",
    "ras": "as physical RAS",
    "calibrated": "as pixels times their size",
}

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
    is_assumed: bool = False  # neither the file nor the user has said what they mean

    @property
    def is_in_itk(self) -> bool:
        """Whether they are positions in their image as ITK reads it, as elastix's are."""
        return self.file.table.in_itk and self.coordinates != "pixels"

    @property
    def description(self) -> str:
        return f"{self.file.table.description} {COORDINATES[self.coordinates]}"

    def hints(self, grid: Geometry) -> list[str]:
        """A warning if they were taken for pixels, under the header of a tool that writes lengths."""
        table = self.file.table
        if not self.is_assumed or table.header_row is None or not grid.scaled:
            return []
        headings = [cell.strip() for cell in table.rows[table.header_row]]
        if headings[:4] == ["x", "y", "z", "t"]:
            tool, coordinates = "ANTs", "physical"
        elif headings[table.columns[0]] in ("X", "XM", "POSITION_X"):
            tool, coordinates = "ImageJ", "calibrated"
        else:
            return []
        if np.allclose(replace(self, coordinates=coordinates)._space(grid).affine, affine_from((1, 1, 1))):
            return []
        return [
            f"{self.path} states no unit, so its points were read as pixels. If it comes from {tool}, they "
            f"are in {grid.unit or 'the image’s unit'}: pass --coordinates {coordinates}."
        ]

    def _space(self, grid: Geometry) -> Geometry:
        """The grid in the file's unit. ImageJ's tools know a pixel's size, but no origin or direction."""
        grid = grid.in_unit(self.file.table.unit)
        if self.coordinates != "calibrated":
            return grid
        if self.file.table.unit is None and not grid.scaled:
            return replace(grid, affine=affine_from((1, 1, 1)), scaled=True)
        return replace(grid, affine=affine_from(grid.steps[::-1]))

    def indices_on(self, grid: Geometry) -> np.ndarray:
        """The points as (n, d) indices of the image that they belong to."""
        points, ndim = self.file.points, len(grid.grid)
        if self.coordinates == "pixels":
            return points[:, ndim - 1 :: -1]
        grid = self._space(grid)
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
        points = self.file.points
        shifts = self._space(end).to_world(indices) - self._space(start).to_world(self.indices_on(start))
        return points + shifts[:, : points.shape[1]] * self._signs

    @property
    def _signs(self) -> np.ndarray:
        return np.array([-1, -1, 1] if self.coordinates == "ras" else [1, 1, 1])[: self.file.points.shape[1]]


@dataclass(frozen=True)
class PointFormat:
    """How files of points are read, where they do not tell. docs/command.md describes each as a flag."""

    coordinates: str | None = None
    columns: Sequence[str] | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.coordinates not in (None, *COORDINATES):
            raise InputError(
                f"coordinates is {self.coordinates!r}; it must be one of {', '.join(COORDINATES)}."
            )

    def opened(self, path: Path, ndim: int, *, of_reference: bool) -> InputPoints:
        file = read_points(path, ndim, self.columns, self.decimal, of_reference=of_reference)
        stated = self.coordinates or file.table.coordinates
        return InputPoints(path, file, stated or "pixels", stated is None)


NOT_GIVEN = PointFormat()
