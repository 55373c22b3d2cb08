"""The vectors of an ITK displacement field for a large map, computed slab by slab."""

import math
from functools import partial
from itertools import product

import numpy as np

from ..deformation import Deformation
from ..deformation.field import mapped_grid, transformed
from .boxes import BoxArray, cached, shape_of
from .image import Box

_SLAB_SAMPLES = 2**21
_PROBES = 100_000


def coarsening(shape: tuple[int, ...], most_samples: int, longest_axis: int) -> int:
    """The least number of pixels between samples that keeps a field within both limits."""
    step = 1
    while math.prod(sizes := [-(-n // step) for n in shape]) > most_samples or max(sizes) > longest_axis:
        step += 1
    return step


def _nodes(deformation: Deformation, step: int, samples: list[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """Sample k lies in the middle of the pixels from k·step on, or on the far wall if that comes first."""
    return [np.minimum(step * (2 * k + 1), 2 * n) for k, n in zip(samples, deformation.shape, strict=True)]


def lazy_component(deformation: Deformation, step: int, start: np.ndarray, end: np.ndarray) -> BoxArray:
    """One component of the vectors: end·(φ(x), 1) − start·(x, 1), in single precision."""
    shape = tuple(-(-n // step) for n in deformation.shape)
    array = BoxArray(shape, np.dtype(np.float32), partial(_component, deformation, step, start, end))
    return (
        array
        if len(shape) == 2
        else cached(array, (max(_SLAB_SAMPLES // math.prod(shape[1:]), 1), *shape[1:]))
    )


def _component(
    deformation: Deformation, step: int, start: np.ndarray, end: np.ndarray, box: Box
) -> np.ndarray:
    nodes = _nodes(deformation, step, [np.arange(cells.start, cells.stop) for cells in box])
    values = np.full(shape_of(box), end[-1] - start[-1])
    positions = mapped_grid(deformation._field, deformation._affine, nodes)
    for node, position, before, after in zip(np.ix_(*nodes), positions, start, end, strict=False):
        if before or after:
            values += after * position - before * (node - 1) / 2
    return values.astype(np.float32)


def sampled_error(deformation: Deformation, step: int) -> float:
    """The largest error of linear interpolation between the samples, in pixels, at many random points.

    A tenth of their coordinates lie on a wall, where ITK holds the last sample.
    """
    shape, rng = np.array(deformation.shape)[:, None], np.random.default_rng(0)
    points = (1.1 * rng.random((len(shape), _PROBES)) - 0.05).clip(0, 1) * shape - 0.5
    last = -(-shape // step) - 1
    places = ((points + 0.5) / step - 0.5).clip(0, last)
    low, interpolated = np.floor(places).astype(np.int64), np.zeros(points.shape)
    for corner in product((0, 1), repeat=len(shape)):
        side = np.array(corner)[:, None]
        nodes = np.array(_nodes(deformation, step, np.minimum(low + side, last)))
        moved = transformed(deformation._affine, (nodes - 1) / 2 + deformation._field.at_nodes(nodes))
        interpolated += np.where(side, places - low, 1 - places + low).prod(axis=0) * (
            moved - (nodes - 1) / 2
        )
    errors = deformation.to_template(points.T).T - points - interpolated
    return float(np.linalg.norm(errors, axis=0).max())
