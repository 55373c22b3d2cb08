"""Sample a deformation so finely that multilinear interpolation, which ITK uses, follows it closely.

The map is linear on triangles, and a multilinear interpolant misses the creases between them. Inside a pixel
both are linear in that pixel's 3^d nodes, so one small matrix gives the samples, and another the error.
"""

import math
from collections.abc import Iterator
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..deformation import from_nodes

_PROBES = 4  # along a pixel's side; the error peaks in the middle of a half pixel, or of one of its faces
_BETWEEN_PROBES = {2: 1.0, 3: 1.1}  # in 3D the peak may lie a little off them
_PIXELS_AT_ONCE = 8192


def samples_along(pixels: int, refinement: int) -> int:
    """Refinement 1 samples the pixel centres; an even one samples from wall to wall."""
    return pixels if refinement == 1 else refinement * pixels + 1


def needed_refinement(nodes: np.ndarray, accuracy: float, finest: int) -> tuple[int, float]:
    """The least refinement, up to ``finest``, that holds ``accuracy``, and the largest error left."""
    on_half_grid = _half_grid_error(nodes)
    if on_half_grid <= accuracy or finest < 2:
        on_centres = on_half_grid + _error_of_centres(nodes)
        if on_centres <= accuracy or finest < 2:
            return 1, on_centres
    # A crease looks the same at every scale, so the error falls in proportion to the step.
    halvings = min(max(math.ceil(on_half_grid / accuracy), 1), finest // 2)
    return 2 * halvings, on_half_grid / halvings


def refined_layers(nodes: np.ndarray, refinement: int, quantum: float) -> Iterator[np.ndarray]:
    """The samples of one component, given on the half grid, layer by layer along the first axis.

    Those between the half grid's nodes are rounded to multiples of ``quantum``.
    """
    ndim = nodes.ndim
    if refinement <= 2:
        yield from nodes if refinement == 2 else nodes[(slice(1, None, 2),) * ndim]
        return
    weights = _map_weights(ndim, refinement).reshape(*(refinement + 1,) * ndim, -1)
    weights = weights[(slice(refinement),) * ndim].reshape(refinement**ndim, -1)
    lengths = [samples_along(size // 2, refinement) for size in nodes.shape]
    interleaved = [ndim - 1, *(n for axis in range(ndim - 1) for n in (axis, ndim + axis))]
    on_half_grid: tuple[Any, ...] = (..., *(slice(None, None, refinement // 2),) * ndim)
    # One more pixel along each axis, whose first samples are the far wall.
    for number, row in enumerate(_pixels(np.pad(nodes, (0, 2)), ndim)):
        values = (row.reshape(-1, 3**ndim) @ weights.T).reshape(*row.shape[: ndim - 1], *(refinement,) * ndim)
        exact = values[on_half_grid].copy()
        values = np.rint(values / quantum) * quantum
        values[on_half_grid] = exact
        layers = values.transpose(interleaved).reshape(
            refinement, *(n * refinement for n in row.shape[: ndim - 1])
        )
        yield from layers[: lengths[0] - number * refinement, *map(slice, lengths[1:])]


def _pixels(nodes: np.ndarray, ndim: int) -> np.ndarray:
    """A view of shape (..., *pixels, 3, …, 3)."""
    windows = sliding_window_view(nodes, (3,) * ndim, tuple(range(-ndim, 0)))  # type: ignore[call-overload]
    return windows[(slice(None),) * (nodes.ndim - ndim) + (slice(None, None, 2),) * ndim]


@cache
def _map_weights(ndim: int, steps: int) -> np.ndarray:
    """The weight of each node of a pixel in each point of its (steps + 1)^d lattice, as the map has it."""
    points = np.indices((steps + 1,) * ndim).reshape(ndim, -1).T / steps - 0.5
    columns = []
    for unit in np.eye(3**ndim):
        nodes = np.zeros((ndim, *(3,) * ndim))
        nodes[0] = unit.reshape(nodes.shape[1:])
        columns.append((from_nodes(nodes, None).to_template(points) - points)[:, 0])
    return np.stack(columns, axis=1)


def _half_grid_error(nodes: np.ndarray) -> float:
    ndim = len(nodes)
    tents = np.maximum(0, 1 - np.abs(np.linspace(0, 2, _PROBES + 1)[:, None] - np.arange(3)))
    misses = _map_weights(ndim, _PROBES) - reduce(np.kron, [tents] * ndim)
    misses = misses[np.abs(misses).max(axis=1) > 1e-9]
    pixels, largest = _pixels(nodes, ndim), 0.0
    rows = max(1, _PIXELS_AT_ONCE // math.prod(pixels.shape[2 : ndim + 1]))
    for start in range(0, pixels.shape[1], rows):
        errors = pixels[:, start : start + rows].reshape(ndim, -1, 3**ndim) @ misses.T
        largest = max(largest, float(np.einsum("cpq,cpq->pq", errors, errors).max()))
    return _BETWEEN_PROBES[ndim] * math.sqrt(largest)


def _error_of_centres(nodes: np.ndarray) -> float:
    """How far the nodes are from the interpolant of the centres, which ITK holds constant beyond them."""
    squares = np.zeros(nodes.shape[1:])
    for component in nodes:
        values = component[(slice(1, None, 2),) * component.ndim]
        for axis, size in enumerate(values.shape):
            node = np.arange(2 * size + 1)
            values = sum(values.take(near, axis, mode="clip") for near in ((node - 1) // 2, node // 2)) / 2
        squares += np.square(values - component)
    return math.sqrt(squares.max())
