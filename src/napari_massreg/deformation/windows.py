"""Evaluate a deformation in a window of the reference, with memory for that window alone.

A window is a tuple with one slice of pixels for each axis.
"""

from itertools import product
from typing import Any

import numpy as np

from ..core.lazy import read_window
from ..errors import InputError
from .cells import measure
from .checks import checked_kind, real_array
from .field import Block, Field, centre_displacement, centres_of, mapped_grid, nodes_of, transformed
from .mapping import Deformation
from .strain import green_lagrange
from .warping import interpolate_linearly, pull_density, pull_labels


def displacement_in(deformation: Deformation, window: Block) -> np.ndarray:
    """`Deformation.displacement` in a window, of shape (d, *window's shape)."""
    window, affine = _checked(window, deformation.shape), deformation._affine
    field = deformation._field.cropped(window)
    return centre_displacement(field, None if affine is None else _between(window, affine, window))


def cells_in(deformation: Deformation, window: Block) -> tuple[np.ndarray, np.ndarray]:
    """`Deformation.jacobian` and `Deformation.folded` in a window."""
    return measure(deformation._field.cropped(_checked(window, deformation.shape)), deformation._affine)


def folds_in(deformation: Deformation, window: Block) -> np.ndarray:
    """The indices of a window's folded cells, of shape (n, d). Most of a spline's need no measuring."""
    window, field = _checked(window, deformation.shape), deformation._field
    found = [np.empty((0, len(window)), int)]
    for block in field.blocks_that_may_fold(window):
        found.append(np.argwhere(measure(field.cropped(block))[1]) + [cells.start for cells in block])
    return np.concatenate(found)


def strain_in(deformation: Deformation, window: Block) -> np.ndarray:
    """`Deformation.strain` in a window, of shape (d, d, *window's shape)."""
    field = deformation._field.cropped(_checked(window, deformation.shape))
    return green_lagrange(field, deformation._affine, deformation.spacing)


def source_window(deformation: Deformation, window: Block, kind: str = "density") -> Block:
    """The window of the template that `warp_in` reads. It has at least one pixel."""
    window, field, affine = _checked(window, deformation.shape), deformation._field, deformation._affine
    cropped, origin = field.cropped(window), [2 * cells.start for cells in window]
    nodes = nodes_of if checked_kind(kind) == "density" else centres_of
    low, high = np.full(len(window), np.inf), np.full(len(window), -np.inf)
    # Without folds, the window's own faces go furthest.
    by_faces = kind == "density" and not deformation._has_folds
    for grid in _faces(nodes(cropped.whole)) if by_faces else map(nodes, cropped.blocks()):
        numbers = [node + start for node, start in zip(grid, origin, strict=True)]
        positions = mapped_grid(field, affine, numbers).reshape(len(window), -1)
        low, high = np.minimum(low, positions.min(axis=1)), np.maximum(high, positions.max(axis=1))
    first, last = (bound.clip(0, np.array(field.shape) - 1) for bound in (np.floor(low), np.ceil(high)))
    return tuple(slice(int(start), int(stop) + 1) for start, stop in zip(first, last, strict=True))


def warp_in(deformation: Deformation, template: Any, window: Block, kind: str = "density") -> np.ndarray:
    """`Deformation.warp` in a window. Every kind gives 0 beyond the template.

    ``template`` has the shape (..., *shape) and may be lazy, since only its `source_window` is read.
    Over windows that tile the reference, a density keeps its total as it does in one piece.
    """
    window, field, affine = _checked(window, deformation.shape), deformation._field, deformation._affine
    if tuple(template.shape[-len(window) :]) != field.shape:
        raise InputError(f"The template has shape {template.shape}, but the deformation has {field.shape}.")
    source = source_window(deformation, window, kind)
    array = real_array(read_window(template, source), "template")
    if kind == "labels":
        return pull_labels(field.cropped(window), _between(window, affine, source), array, extend=False)
    if kind == "intensity":
        return interpolate_linearly(field.cropped(window), _between(window, affine, source), array)
    # In a fold, cells beyond the window share the mass of the pixels that are read.
    cells = _sharing_cells(field, affine, source, window) if deformation._has_folds else window
    warped = pull_density(
        field.cropped(cells), _between(cells, affine, source), array, folded=deformation._has_folds
    )
    inner = (slice(w.start - c.start, w.stop - c.start) for w, c in zip(window, cells, strict=True))
    return warped[(*[slice(None)] * (warped.ndim - len(window)), *inner)]


def _faces(nodes: list[np.ndarray]) -> list[list[np.ndarray]]:
    """The grids of the outermost nodes, two for each axis."""
    return [[*nodes[:k], nodes[k][[end]], *nodes[k + 1 :]] for k in range(len(nodes)) for end in (0, -1)]


def _sharing_cells(field: Field, affine: np.ndarray | None, source: Block, window: Block) -> Block:
    """A window that holds ``window``, and all cells that may overlap the template's ``source``."""
    corners = np.transpose(list(product(*((cells.start - 0.5, cells.stop - 0.5) for cells in source))))
    corners = transformed(None if affine is None else np.linalg.inv(affine), corners)
    others = field.cells_that_may_reach(corners.min(axis=1), corners.max(axis=1))
    return tuple(
        slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(others, window, strict=True)
    )


def _between(window: Block, affine: np.ndarray | None, source: Block) -> np.ndarray:
    """The affine as a matrix from the indices within ``window`` to those within ``source``."""
    matrix = np.eye(len(window) + 1) if affine is None else affine.copy()
    matrix[:-1, -1] += matrix[:-1, :-1] @ [cells.start for cells in window] - [c.start for c in source]
    return matrix


def _checked(window: Block, shape: tuple[int, ...]) -> Block:
    if len(window) == len(shape) and all(isinstance(cells, slice) for cells in window):
        ranges = [range(size)[cells] for cells, size in zip(window, shape, strict=True)]
        if all(cells and cells.step == 1 for cells in ranges):
            return tuple(slice(cells.start, cells.stop) for cells in ranges)
    raise InputError(
        f"The window is {window}; it needs one slice of adjacent pixels for each axis of {shape}."
    )
