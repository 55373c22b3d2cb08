"""A displacement that is stored as the coefficients of a cubic B-spline."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from ..core.compiled import kernel
from ..core.lattice import basis
from ..errors import InputError
from .field import Block, Field, Stencil, along, fits_one_block, halves, transformed

LAYOUT = "spline"
# The size of the coefficients says nothing of the image's, so that has limits of its own.
MOST_PIXELS, LONGEST_AXIS = 10**12, 10**7

_ROUNDING = 1e-9  # pixels
_FOLD_MARGIN = 1e-6
_MOST_TESTED = 2**18  # coefficients at once, which bounds the memory of the test for folds


@dataclass(frozen=True, eq=False)
class SplineField(Field):
    """The nodes of the half grid lie on a spline. Its knots are those of a `Lattice` over the image.

    Each of the ``components`` has intervals + 3 coefficients along each axis, in pixels. If ``closed``, the
    spline is 0 on the walls; with ``sliding``, only its component across each wall is.
    """

    closed: bool = False

    def __post_init__(self) -> None:
        if max(self.shape) > LONGEST_AXIS or np.prod(self.shape, dtype=float) > MOST_PIXELS:
            raise InputError(
                f"The shape {self.shape} is too large: the limits are {MOST_PIXELS:.0e} pixels, "
                f"and {LONGEST_AXIS:.0e} along one axis."
            )
        for component, axis in np.ndindex(len(self.shape), len(self.shape)):
            if self._is_held(component, axis):
                layers = np.moveaxis(self.components[component], axis, 0)
                if abs(layers[[0, -1]] + 4 * layers[[1, -2]] + layers[[2, -3]]).max() > 6 * _ROUNDING:
                    raise InputError("The border is closed, but the spline's coefficients move it.")

    @property
    def is_closed(self) -> bool:
        return self.closed

    @property
    def intervals(self) -> tuple[int, ...]:
        return tuple(n - 3 for n in self.components[0].shape)

    def _is_held(self, component: int, axis: int) -> bool:
        return self.closed and (axis == component or not self.sliding)

    def _stencil(self, component: int, axis: int) -> Stencil:
        return _spline_stencil(self.intervals[axis], self.shape[axis], self._is_held(component, axis))

    def at_nodes(self, nodes: np.ndarray) -> np.ndarray:
        ndim, u = len(nodes), np.empty(nodes.shape)
        nodes = np.ascontiguousarray(np.pad(nodes, [(3 - ndim, 0), (0, 0)]), np.int64)
        one_layer = [Stencil(np.zeros((1, 1), np.int64), np.ones((1, 1)))] * (3 - ndim)
        for out, coefficients, stencils in zip(u, self.components, self.stencils, strict=True):
            samples, weights = zip(*one_layer, *stencils, strict=True)
            _sum_at_nodes(coefficients.reshape(-1, *coefficients.shape[-2:]), samples, weights, nodes, out)
        return u

    def blocks_that_may_fold(self, window: Block | None = None) -> Iterator[Block]:
        pending = [window or self.whole]
        while pending:
            block = pending.pop()
            if self.components[0][self.samples_of(block, 0)].size > _MOST_TESTED and not fits_one_block(
                block
            ):
                pending += halves(block)
            elif not _cannot_fold(self._control_points(block)):
                if fits_one_block(block):
                    yield block
                else:
                    pending += halves(block)

    def blocks_that_may_reach(self, targets: np.ndarray, affine: np.ndarray) -> Iterator[Block]:
        """A spline stays within the range of its coefficients, so most blocks need no closer look."""
        pending = [(self.whole, targets)]
        while pending:
            block, near = pending.pop()
            used = self.samples_of(block, 0)
            box = [
                (cells.start - 0.5 + u[used].min(), cells.stop - 0.5 + u[used].max())
                for cells, u in zip(block, self.components, strict=True)
            ]
            corners = transformed(affine, np.transpose(list(product(*box))))
            for axis, (cells, size) in enumerate(zip(block, self.shape, strict=True)):
                low = corners[axis].min() - _ROUNDING if cells.start else -np.inf
                high = corners[axis].max() + _ROUNDING if cells.stop < size else np.inf
                near = near[:, (near[axis] >= low) & (near[axis] <= high)]
            if near.size and fits_one_block(block):
                yield block
            elif near.size:
                pending += [(half, near) for half in halves(block)]

    def cells_that_may_reach(self, low: np.ndarray, high: np.ndarray) -> Block:
        return tuple(
            slice(max(int(np.floor(first - u.max())), 0), min(int(np.ceil(last - u.min())) + 1, size))
            for first, last, u, size in zip(low, high, self.components, self.shape, strict=True)
        )

    def _control_points(self, block: Block) -> np.ndarray:
        """The coefficients of x + u(x) that act on a block, of shape (d, ...)."""
        used = self.samples_of(block, 0)
        points = np.array([component[used] for component in self.components])
        for axis, (knots, size, intervals) in enumerate(zip(used, self.shape, self.intervals, strict=True)):
            positions = (np.arange(knots.start, knots.stop) - 1) * size / intervals - 0.5
            points[axis] += along(positions, axis, len(block))
        return points


@lru_cache(maxsize=64)
def _spline_stencil(intervals: int, cells: int, is_held: bool) -> Stencil:
    """The four B-splines at each node of one axis. All frames of a movie share it."""
    rows = basis(intervals, np.arange(2 * cells + 1) / (2 * cells))
    samples, weights = rows.indices.reshape(-1, 4).T, rows.data.reshape(-1, 4).T.copy()
    if is_held:
        weights[:, [0, -1]] = 0  # free of rounding, so that the cells tile the image exactly
    return Stencil(np.ascontiguousarray(samples, np.int64), weights)


def _cannot_fold(points: np.ndarray) -> bool:
    """A sufficient test that no simplex folds, from the control points alone.

    A simplex's edge along axis k is a positive combination of the control points' differences along k. If, in
    the basis of the mean differences, each one's component k outweighs all others together, then so does the
    edge's. The edges then form a diagonally dominant matrix, whose determinant is positive.
    """
    ndim = len(points)
    steps = [np.diff(points, axis=axis + 1).reshape(ndim, -1) for axis in range(ndim)]
    mean = np.transpose([step.mean(axis=1) for step in steps])
    if np.linalg.det(mean) <= _FOLD_MARGIN * np.linalg.norm(mean, axis=0).prod():
        return False
    inverse = np.linalg.inv(mean)
    relative = (np.einsum("ij,jn->in", inverse, step) for step in steps)
    return all((2 * step[k] - abs(step).sum(axis=0)).min() > _FOLD_MARGIN for k, step in enumerate(relative))


@kernel
def _sum_at_nodes(
    coefficients: np.ndarray,
    samples: tuple[np.ndarray, ...],
    weights: tuple[np.ndarray, ...],
    nodes: np.ndarray,
    out: np.ndarray,
) -> None:
    """The three axes' `Stencil` at scattered nodes. 2D is 3D with one layer."""
    for point in range(len(out)):
        p, q, r = nodes[0, point], nodes[1, point], nodes[2, point]
        total = 0.0
        for i in range(len(weights[0])):
            plane = 0.0
            for j in range(4):
                row = 0.0
                for k in range(4):
                    row += (
                        weights[2][k, r] * coefficients[samples[0][i, p], samples[1][j, q], samples[2][k, r]]
                    )
                plane += weights[1][j, q] * row
            total += weights[0][i, p] * plane
        out[point] = total
