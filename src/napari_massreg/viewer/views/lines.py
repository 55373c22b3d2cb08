"""The grid and the arrows. They are drawn for the displayed slice alone, and follow the sliders."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from napari.components import Dims, ViewerModel
from napari.layers import Layer, Shapes
from qtpy.QtCore import QCoreApplication

from ...deformation import folds_in, has_folds
from ...workflows import colours
from ..layers.roles import Role, axes_with
from .canvas import defer_editing_aids
from .outputs import LayerSpec, show, tagged
from .pauses import AfterPause
from .registered import Registration
from .sides import Side

# napari's Shapes layer takes about a second for 100,000 vertices.
_USUAL_LINES = 32
_MOST_LINES = 128
_MOST_VERTICES_PER_LINE = 256
_MOST_FOLDS_OUTLINED = 500
_LINE_WIDTHS_ACROSS = 320  # a screen pixel in half of a laptop's canvas; thinner lines break up
_FINE_WIDTH = 0.09
_MARKED_CELLS = 5  # across the square around a place
_CELL_OUTLINE = np.array([(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1)]) / 2

_drawn: "weakref.WeakKeyDictionary[Layer, Section]" = weakref.WeakKeyDictionary()
_followed: "weakref.WeakSet[ViewerModel]" = weakref.WeakSet()


@cache
def compile_shapes() -> None:
    """napari compiles its triangulation with the first Shapes layer, which would freeze the window."""
    Shapes([_CELL_OUTLINE], shape_type="path")


def least_step(registration: Registration) -> int:
    return math.ceil(max(registration.grid.shape) / _MOST_LINES)


def grid_step(registration: Registration) -> int:
    return max(
        registration.grid_step or math.ceil(max(registration.grid.shape) / _USUAL_LINES),
        least_step(registration),
    )


@dataclass(frozen=True)
class Section:
    """The plane of a registration that is on screen."""

    plane: tuple[int, ...]  # two of the grid's axes
    index: tuple[int, ...]  # along all of the grid's axes; 0 on the plane's

    @classmethod
    def of(cls, registration: Registration, dims: Dims) -> "Section":
        space = registration.grid.space
        on_screen = [axis - dims.ndim for axis in dims.order if axis - dims.ndim in space]
        plane = sorted((on_screen if len(on_screen) == len(space) else space)[-2:])
        index = registration.grid.displayed(dims)
        index[plane[0]] = index[plane[1]] = 0
        return cls(tuple(plane), tuple(index))

    def lifted(self, points: np.ndarray) -> np.ndarray:
        """Points of the plane, with all of the grid's coordinates."""
        full = np.tile(np.array(self.index, float), (len(points), 1))
        full[:, self.plane] = points
        return full


def show_lines(viewer: ViewerModel, registration: Registration, role: str) -> Layer:
    """``role`` is "grid", "arrows" or "marker"."""
    section = Section.of(registration, viewer.dims)
    layer = show(viewer, _SPECS[role](registration, section))
    if isinstance(layer, Shapes) and layer not in _drawn:
        defer_editing_aids(viewer, layer)
    _drawn[layer] = section
    _follow_sliders(viewer)
    return layer


def _time(registration: Registration, section: Section) -> int:
    return sum(section.index[axis] for axis in axes_with(registration.grid.roles, Role.TIME))


def _carried(registration: Registration, section: Section, points: np.ndarray) -> np.ndarray:
    """φ of points of the plane, projected back onto it."""
    space, full = registration.grid.space, section.lifted(points)
    full[:, space] = registration.frames[_time(registration, section)].deformation.to_template(full[:, space])
    return section.lifted(full[:, section.plane])


def _rulings(box: list[slice], step: int, samples_per_cell: float) -> list[np.ndarray]:
    """Lines along every ``step``-th cell wall of a box, and along its border."""
    lines = []
    for side in (0, 1):
        across, along = box[side], box[1 - side]
        count = min(math.ceil(samples_per_cell * (along.stop - along.start)), _MOST_VERTICES_PER_LINE) + 1
        for wall in (*range(across.start, across.stop, step), across.stop):
            line = np.full((count, 2), wall - 0.5)
            line[:, 1 - side] = np.linspace(along.start, along.stop, count) - 0.5
            lines.append(line)
    return lines


def _folded_cells(registration: Registration, section: Section, focus: list[slice] | None) -> np.ndarray:
    frame = registration.frames[_time(registration, section)]
    if frame.fit is not None and not frame.fit.may_fold:
        return np.empty((0, 2), int)
    space, deformation = registration.grid.space, frame.deformation
    if not has_folds(deformation):
        return np.empty((0, 2), int)
    cut = tuple(
        slice(None) if a in section.plane else slice(section.index[a], section.index[a] + 1) for a in space
    )
    cells = folds_in(deformation, cut) if registration.is_large else np.argwhere(deformation.folded[cut])
    cells = cells[:, [space.index(axis) for axis in section.plane]]
    if len(cells) > _MOST_FOLDS_OUTLINED and focus is not None:
        low, high = np.array([(side.start, side.stop) for side in focus]).T
        cells = cells[((low <= cells) & (cells < high)).all(axis=1)]
    return cells[:: max(1, math.ceil(len(cells) / _MOST_FOLDS_OUTLINED))]


def _strokes(registration: Registration, section: Section) -> list[tuple[np.ndarray, str, float]]:
    """The grid's paths, each with its colour and its width."""
    grid, focus = registration.grid, registration.focus
    sides = [grid.space.index(axis) for axis in section.plane]
    width = max(grid.shape[side] for side in sides) / _LINE_WIDTHS_ACROSS
    if focus is None:
        box = None
        step = grid_step(registration)
        detail = min(1, 2 / step) if registration.preview else 1  # drawing takes time from the solver
        lines = _rulings([slice(0, grid.shape[side]) for side in sides], step, detail)
    else:
        box, width = [focus.box[side] for side in sides], min(width, _FINE_WIDTH)
        lines = _rulings(box, 1, 2)
    folds = [cell + _CELL_OUTLINE for cell in _folded_cells(registration, section, box)]
    ends = np.cumsum([len(path) for path in lines + folds])[:-1]
    paths = np.split(_carried(registration, section, np.concatenate(lines + folds)), ends)
    strokes = [(path, colours.GRID, width) for path in paths[: len(lines)]]
    strokes += [(path, colours.FOLD, 2.5 * width) for path in paths[len(lines) :]]
    if focus is not None:
        outline = np.array(focus.cell, float)[sides] + _MARKED_CELLS * _CELL_OUTLINE
        strokes.append((_carried(registration, section, _densified(outline)), colours.ARROWS, 2.5 * width))
    return strokes


def _densified(outline: np.ndarray) -> np.ndarray:
    """With a vertex in every half cell, since the sides bend."""
    sides = [np.linspace(*ends, _MARKED_CELLS, endpoint=False) for ends in pairwise(outline)]
    return np.concatenate([*sides, outline[-1:]])


def _paths_spec(
    registration: Registration, role: str, name: str, strokes: list[tuple[np.ndarray, str, float]], side: Side
) -> LayerSpec:
    paths, edge_colours, widths = ([stroke[part] for stroke in strokes] for part in range(3))
    fitted = {"shape_type": "path", "edge_color": edge_colours, "edge_width": widths} if strokes else {}
    style = {"ndim": registration.grid.ndim, "opacity": 0.8, "blending": "translucent_no_depth"}
    return LayerSpec(
        registration, role, name, paths, registration.grid.placement, "shapes", style, fitted, side
    )


def _grid_spec(registration: Registration, section: Section) -> LayerSpec:
    strokes = _strokes(registration, section) if _time(registration, section) in registration.frames else []
    return _paths_spec(registration, "grid", "grid on the template", strokes, Side.TEMPLATE)


def _marker_spec(registration: Registration, section: Section) -> LayerSpec:
    """The square in the reference whose image in the template the grid outlines in the same colour."""
    strokes = []
    if (focus := registration.focus) is not None:
        cell = np.array([focus.cell[registration.grid.space.index(axis)] for axis in section.plane])
        strokes = [(section.lifted(cell + _MARKED_CELLS * _CELL_OUTLINE), colours.ARROWS, 2.5 * _FINE_WIDTH)]
    return _paths_spec(registration, "marker", "place on the reference", strokes, Side.REFERENCE)


def _arrows_spec(registration: Registration, section: Section) -> LayerSpec:
    grid, step = registration.grid, grid_step(registration)
    arrows = np.empty((0, 2, grid.ndim))
    if _time(registration, section) in registration.frames:
        ticks = [
            np.arange(min(step, grid.sizes[axis]) // 2, grid.sizes[axis], step) for axis in section.plane
        ]
        points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 2)
        tails = section.lifted(points)
        arrows = np.stack([tails, _carried(registration, section, points) - tails], axis=1)
    style = {
        "ndim": grid.ndim,
        "edge_color": colours.ARROWS,
        "vector_style": "arrow",
        "opacity": 1.0,
        "blending": "translucent_no_depth",
    }
    name = "displacement (reference to template)"
    return LayerSpec(
        registration, "arrows", name, arrows, grid.placement, "vectors", style, {"edge_width": step / 12}
    )


_SPECS: dict[str, Callable[[Registration, Section], LayerSpec]] = {
    "grid": _grid_spec,
    "arrows": _arrows_spec,
    "marker": _marker_spec,
}


def _follow_sliders(viewer: ViewerModel) -> None:
    """The viewer itself holds the connection, so that the lines still follow after a widget is closed."""
    if viewer in _followed:
        return
    _followed.add(viewer)
    find_viewer = weakref.ref(viewer)

    def redraw() -> None:
        if (viewer := find_viewer()) is None:
            return
        for layer, tag in tagged(viewer):
            if tag.role in _SPECS and _drawn.get(layer) != Section.of(tag.registration, viewer.dims):
                show_lines(viewer, tag.registration, tag.role)

    # Without an owner, a worker's garbage collection could take a closed viewer's timer while it fires.
    pause = AfterPause(redraw, QCoreApplication.instance())
    viewer.dims.events.point.connect(lambda _: pause.slider_moved())
    viewer.dims.events.order.connect(lambda _: pause.soon())
