"""The places worth a look, folded regions and the most compressed cells, and the way to them."""

from dataclasses import dataclass

import numpy as np
from napari.components import ViewerModel
from scipy import ndimage

from ...deformation import Deformation
from .registered import Focus, Registration

MOST_REGIONS = 2000
_COMPRESSED_CELLS = 5
_APART = 9  # in cells; a compressed cell is listed only if it is the smallest in such a neighbourhood
_MARGIN = 4
_FARTHEST_FOCUS = 48
_PLAINLY_COMPRESSED = 0.999


@dataclass(frozen=True)
class Place:
    cell: tuple[int, ...]  # the smallest one
    box: tuple[slice, ...]
    folded_cells: int
    jacobian: float

    def __str__(self) -> str:
        where = ", ".join(map(str, self.cell))
        if self.folded_cells:
            return f"Fold of {counted(self.folded_cells, 'cell')} at ({where})"
        return f"Compressed to {self.jacobian:.3g} at ({where})"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def find_places(deformation: Deformation) -> tuple[list[Place], int]:
    """The largest folded regions and then the most compressed cells, and the number of folded regions."""
    jacobian, folded = deformation.jacobian, deformation.folded
    regions, count = ndimage.label(folded)
    sizes, boxes = np.bincount(regions.ravel())[1:], ndimage.find_objects(regions)
    places = []
    for region in np.argsort(-sizes, kind="stable")[:MOST_REGIONS]:
        box = boxes[region]
        volumes = np.where(regions[box] == region + 1, jacobian[box], np.inf)
        within = np.unravel_index(volumes.argmin(), volumes.shape)
        cell = tuple(int(side.start + index) for side, index in zip(box, within, strict=True))
        places.append(Place(cell, box, int(sizes[region]), float(jacobian[cell])))
    sound = np.where(folded, np.inf, jacobian)
    lowest = (sound == ndimage.minimum_filter(sound, _APART)) & (sound < _PLAINLY_COMPRESSED)
    for indices in np.argwhere(lowest)[np.argsort(sound[lowest], kind="stable")[:_COMPRESSED_CELLS]]:
        cell = tuple(indices.tolist())
        places.append(Place(cell, tuple(slice(index, index + 1) for index in cell), 0, float(jacobian[cell])))
    return places, count


def visit(viewer: ViewerModel, registration: Registration, time: int, place: Place) -> None:
    """Centre the camera on the place as the grid draws it, and put the cells around it in focus."""
    grid, dims = registration.grid.at_time(time), viewer.dims
    landed = registration.frames[time].deformation.to_template([place.cell])[0]
    extent = max(*(side.stop - side.start for side in place.box), *np.abs(landed - place.cell))
    reach = min(round(extent) + _MARGIN, _FARTHEST_FOCUS)
    fine = min(2 * reach, _FARTHEST_FOCUS)  # compressed cells should still fill the view
    box = [slice(max(i - fine, 0), min(i + fine + 1, n)) for i, n in zip(place.cell, grid.shape, strict=True)]
    registration.focus = Focus(place.cell, tuple(box))
    points = np.zeros((2, grid.ndim))
    points[:, grid.space] = place.cell, landed
    origin, landing = grid.to_world(points, dims)
    on_screen = [axis - dims.ndim for axis in dims.displayed]
    for axis in range(-grid.ndim, 0):
        if grid.sizes[axis] == 1 or (axis in grid.space and axis not in on_screen[-2:]):
            dims.set_point(dims.ndim + axis, origin[axis])
    camera = viewer.scene.camera
    camera.center = [landing[axis] if axis >= -grid.ndim else dims.point[axis] for axis in on_screen]
    steps = np.linalg.norm(grid.placement.matrix(grid.space, dims.units)[:-1, :-1], axis=0)
    pixel = max(
        (step for step, axis in zip(steps, grid.space, strict=True) if axis in on_screen), default=1.0
    )
    camera.zoom = min(viewer.canvas.size) / ((2 * reach + 1) * pixel)
