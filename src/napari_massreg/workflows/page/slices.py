"""The planes of a grid that a page shows: all of a 2D image, or three through a volume, at a bounded size."""

import math
from dataclasses import dataclass

import numpy as np

from ...deformation import Deformation
from ...io.alignment import regridded, zoom_matrix
from ...io.geometry import Geometry

MOST_PIXELS = 640  # along a side; a page's size then does not grow with its images

_GRID_CELLS = 20  # along the longer side


@dataclass(frozen=True)
class Slice:
    """One plane of a grid. Its methods take arrays whose last axes are the grid's."""

    geometry: Geometry
    index: tuple[int | slice, ...]  # which takes the plane from the grid
    zoom: tuple[float, ...] = (1, 1, 1)  # for each axis, the image's pixels in one of the grid's

    @property
    def axes(self) -> list[int]:
        """The grid's axes that run down and across the plane."""
        return [axis for axis, cut in enumerate(self.index) if isinstance(cut, slice)]

    @property
    def shape(self) -> list[int]:
        return [self.geometry.grid[axis] for axis in self.axes]

    @property
    def spacing(self) -> list[float]:
        return [self.geometry.spacing[axis] for axis in self.axes]

    @property
    def size(self) -> np.ndarray:
        """The height and the width, in the unit of the spacing."""
        return np.multiply(self.shape, self.spacing)

    @property
    def bins(self) -> list[int]:
        """How many pixels along each axis are shown as one."""
        return [math.ceil(size / MOST_PIXELS) for size in self.shape]

    @property
    def is_upside_down(self) -> bool:
        """Whether a scan's rows run towards the head or the face, which radiologists show at the top."""
        if len(self.index) == 2 or not (self.geometry.placed and self.geometry.unit == "mm"):
            return False
        down = self.geometry.affine[:3, self.axes[0]] * [0, -1, 1]  # space is LPS
        return bool(down.max() > self.spacing[0] / np.sqrt(2))

    @property
    def name(self) -> str:
        """Such as "z = 12". That of a 2D image is empty."""
        return "".join(
            f"{'zyx'[axis]} = {int((cut + 0.5) * self.zoom[axis])}"
            for axis, cut in enumerate(self.index)
            if isinstance(cut, int)
        )

    def mean(self, array: np.ndarray) -> np.ndarray:
        """The plane, with each bin's mean."""
        plane = np.asarray(array[..., *self.index], np.float64)
        for axis, step in zip((-2, -1), self.bins, strict=True):
            starts = np.arange(0, plane.shape[axis], step)
            counts = np.diff(starts, append=plane.shape[axis])
            plane = np.add.reduceat(plane, starts, axis) / (counts[:, None] if axis == -2 else counts)
        return plane

    def any(self, mask: np.ndarray) -> np.ndarray:
        """The plane, true where any pixel of a bin is, so that a single fold stays in sight."""
        return self.mean(mask) > 0

    def sample(self, array: np.ndarray) -> np.ndarray:
        """The plane, with one pixel of each bin. In a mean, the two signs of a difference would cancel."""
        return np.asarray(array[..., *self.index])[..., :: self.bins[0], :: self.bins[1]]

    def grid_lines(self, deformation: Deformation) -> list[np.ndarray]:
        """The lines of a square grid, moved within the plane; each is (points, 2), as (x, y) in pixels."""
        moves, lines = [deformation.displacement[axis][self.index] for axis in self.axes], []
        for across, along in ((0, 1), (1, 0)):
            step = max(round(self.size.max() / _GRID_CELLS / self.spacing[across]), 1)
            run = np.arange(0, self.shape[along], self.bins[along])
            for position in range((self.shape[across] - 1) % step // 2, self.shape[across], step):
                rows, columns = (position, run) if across == 0 else (run, position)
                lines.append(np.stack([columns + moves[1][rows, columns], rows + moves[0][rows, columns]], 1))
        return lines


def slices_of(geometry: Geometry, deformation: Deformation | None = None) -> list[Slice]:
    """A volume's three planes meet in its centre, or in the deformation's worst fold if it has any.

    A deformation of another shape is that of an overview, whose grid the planes then have.
    """
    whole, zoom = (
        slice(None),
        tuple(np.divide(geometry.grid, deformation.shape if deformation else geometry.grid).tolist()),
    )
    if deformation is not None and deformation.shape != geometry.grid:
        geometry = regridded(geometry, zoom_matrix(zoom), deformation.shape)
    if len(geometry.grid) == 2:
        return [Slice(geometry, (whole, whole), zoom)]
    centre = [size // 2 for size in geometry.grid]
    if deformation is not None and deformation.folded.any():
        worst = np.where(deformation.folded, deformation.jacobian, np.inf).argmin()
        centre = [int(index) for index in np.unravel_index(worst, geometry.grid)]
    return [
        Slice(geometry, tuple(centre[axis] if axis == cut else whole for axis in range(3)), zoom)
        for cut in range(3)
    ]
