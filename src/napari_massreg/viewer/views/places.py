"""The places worth a look, folded regions and the most compressed and expanded cells, and the way to them."""

from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np
from napari.components import ViewerModel
from scipy import ndimage

from ...core.window import Window
from ...deformation import Deformation, folds_in, has_folds
from ...io.image import Box
from ...workflows.tiles import cropped, overview_map, tiles
from .registered import Focus, Registration
from .sides import Side, sides_in

MOST_REGIONS = 2000
_EXTREME_CELLS = 3
_APART = 9  # in cells; a cell is listed only if it is the most extreme in such a neighbourhood
_MARGIN = 5
_FARTHEST_FOCUS = 48
_PLAIN_CHANGE = 0.01
_FARTHEST_APART = 32  # in cells; one camera cannot show both ends of a longer way in detail
_PROBES = np.array([-0.4, -0.1, 0.15, 0.35])  # within a cell, off the sides of its simplices
_SECTION_CELLS, _SECTION_SAMPLES = 4, 801


@dataclass(frozen=True)
class Place:
    cell: tuple[int, ...]  # the most extreme one
    box: tuple[slice, ...]
    folded_cells: int
    jacobian: float

    def moved(self, by: list[int]) -> "Place":
        box = tuple(slice(side.start + n, side.stop + n) for side, n in zip(self.box, by, strict=True))
        return replace(self, cell=tuple(np.add(self.cell, by).tolist()), box=box)

    def __str__(self) -> str:
        where = ", ".join(map(str, self.cell))
        if self.folded_cells:
            return f"Fold of {counted(self.folded_cells, 'cell')} at ({where})"
        return (
            f"{'Compression' if self.jacobian < 1 else 'Expansion'} to {self.jacobian:.3g} times at ({where})"
        )


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def find_places(deformation: Deformation) -> tuple[list[Place], int]:
    """The largest folded regions and then the most extreme cells, and the number of folded regions."""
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
    for sign in (1, -1):
        change = np.where(folded, np.inf, sign * (jacobian - 1))
        extreme = (change == ndimage.minimum_filter(change, _APART)) & (change < -_PLAIN_CHANGE)
        for indices in np.argwhere(extreme)[np.argsort(change[extreme], kind="stable")[:_EXTREME_CELLS]]:
            cell = tuple(indices.tolist())
            places.append(Place(cell, tuple(slice(i, i + 1) for i in cell), 0, float(jacobian[cell])))
    return places, count


def find_places_by_tiles(deformation: Deformation) -> tuple[list[Place], int]:
    """`find_places` for a large map. The extreme cells are sought around those of an overview.

    A folded region that crosses from one tile into the next counts in both.
    """

    def places_in(box: Box) -> tuple[list[Place], int]:
        (places, count), corner = find_places(cropped(deformation, box)), [cells.start for cells in box]
        return [place.moved(corner) for place in places], count

    shape, folds, count = deformation.shape, list[Place](), 0
    for box in tiles(shape, "Looking for folds") if has_folds(deformation) else ():
        if len(folds_in(deformation, box)):
            places, regions = places_in(box)
            folds = sorted(
                folds + [place for place in places if place.folded_cells],
                key=lambda place: -place.folded_cells,
            )[:MOST_REGIONS]
            count += regions
    coarse, extremes = overview_map(deformation), list[Place]()
    steps = np.divide(coarse.spacing, deformation.spacing).round().astype(int)
    for rough in (place for place in find_places(coarse)[0] if not place.folded_cells):
        box = Window.between(np.subtract(rough.cell, 1) * steps, np.add(rough.cell, 2) * steps, shape).slices
        alike = (
            p for p in places_in(box)[0] if not p.folded_cells and (p.jacobian < 1) == (rough.jacobian < 1)
        )
        extremes += islice(alike, 1)
    return folds + extremes, count


def fold_section(deformation: Deformation, place: Place) -> np.ndarray:
    """Where evenly spaced points of a line across a fold land, along the direction that turns back."""
    ndim, step = len(deformation.shape), 1e-4
    probes = place.cell + np.array(list(product(*(_PROBES + 0.02 * axis for axis in range(ndim)))))
    landed = deformation.to_template(probes)
    slopes = (
        np.stack([deformation.to_template(probes + step * e) - landed for e in np.eye(ndim)], axis=-1) / step
    )
    worst = np.linalg.det(slopes).argmin()
    left, _, right = np.linalg.svd(slopes[worst])
    # With both bases turned alike, the smallest singular value is the negative one.
    forward = left[:, -1] * np.sign(np.linalg.det(left) * np.linalg.det(right))
    line = probes[worst] + np.linspace(-_SECTION_CELLS, _SECTION_CELLS, _SECTION_SAMPLES)[:, None] * right[-1]
    return (deformation.to_template(line) - landed[worst]) @ forward


def fits_one_view(deformation: Deformation, place: Place) -> bool:
    return bool(np.abs(deformation.to_template([place.cell])[0] - place.cell).max() <= _FARTHEST_APART)


def visit(viewer: ViewerModel, registration: Registration, time: int, place: Place) -> None:
    """Centre the camera on the place on the sides that are shown, and put the cells around it in focus."""
    grid, dims, shown = registration.grid.at_time(time), viewer.dims, sides_in(viewer).layout.side
    landed = registration.frames[time].deformation.to_template([place.cell])[0]
    ends = np.array(
        [end for side, end in ((Side.REFERENCE, place.cell), (Side.TEMPLATE, landed)) if side in shown]
    )
    size = max(side.stop - side.start for side in place.box)
    reach = round(min(size / 2, _FARTHEST_FOCUS) + np.ptp(ends, axis=0).max() / 2) + _MARGIN
    fine = min(3 * reach, _FARTHEST_FOCUS)  # compressed cells should still fill the view
    box = [slice(max(i - fine, 0), min(i + fine + 1, n)) for i, n in zip(place.cell, grid.shape, strict=True)]
    registration.focus = Focus(place.cell, tuple(box))
    points = np.zeros((2, grid.ndim))
    points[:, grid.space] = place.cell, ends.mean(axis=0)
    origin, centre = grid.to_world(points, dims)
    on_screen = [axis - dims.ndim for axis in dims.displayed]
    for axis in range(-grid.ndim, 0):
        if grid.sizes[axis] == 1 or (axis in grid.space and axis not in on_screen[-2:]):
            dims.set_point(dims.ndim + axis, origin[axis])
    camera = viewer.scene.camera
    camera.center = [centre[axis] if axis >= -grid.ndim else dims.point[axis] for axis in on_screen]
    steps = np.linalg.norm(grid.placement.matrix(grid.space, dims.units)[:-1, :-1], axis=0)
    pixel = max(
        (step for step, axis in zip(steps, grid.space, strict=True) if axis in on_screen), default=1.0
    )
    camera.zoom = min(viewer.canvas.viewbox_size(viewer.layers)) / ((2 * reach + 1) * pixel)
