"""A displacement on the half grid, whose nodes are the cells' centres, face centres, edges and corners.

Along an axis of n cells, node j of 0 … 2n lies at (j − 1)/2, so odd nodes are pixel centres. The nodes take
2^d times the memory of what is stored, so they are interpolated on demand, a block of cells at a time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.compiled import kernel

LAYOUTS = ("faces", "centres", "nodes")
_BLOCK_NODES = 80_000  # a block's temporaries should stay in the processor's cache

Block = tuple[slice, ...]


class Stencil(NamedTuple):
    """Each node along one axis as a weighted sum of k = 2 or 4 samples. Both arrays are (k, 2n + 1)."""

    samples: np.ndarray
    weights: np.ndarray


def stored_shape(layout: str, shape: Sequence[int], component: int) -> tuple[int, ...]:
    """The shape of one component's array."""
    if layout == "nodes":
        return tuple(2 * n + 1 for n in shape)
    return tuple(n + (layout == "faces" and axis == component) for axis, n in enumerate(shape))


@dataclass(frozen=True, eq=False)
class Field:
    """The displacement u of a grid of ``shape`` cells, stored as ``layout`` says."""

    layout: str
    shape: tuple[int, ...]
    components: tuple[np.ndarray, ...]
    sliding: bool = False

    @property
    def is_closed(self) -> bool:
        """Whether nothing crosses the walls, so that the deformed cells tile the image."""
        return self.layout == "faces"

    @cached_property
    def stencils(self) -> list[list[Stencil]]:
        """By component and axis."""
        axes = range(len(self.shape))
        return [[self._stencil(component, axis) for axis in axes] for component in axes]

    def _stencil(self, component: int, axis: int) -> Stencil:
        cells = self.shape[axis]
        node = np.arange(2 * cells + 1)
        weights = np.full((2, node.size), 0.5)
        if self.layout == "nodes":
            return Stencil(np.stack([node, node]), weights)
        if self.layout == "faces" and axis == component:
            samples = np.stack([node // 2, (node + 1) // 2])
            return Stencil(samples, weights * (samples % cells != 0))  # nothing crosses a wall
        samples = np.stack([(node - 1) // 2, node // 2]).clip(0, cells - 1)
        if self.layout == "centres" and cells > 1:  # extrapolate, so that an affine field stays affine
            samples[:, [0, -1]] = [[0, cells - 1], [1, cells - 2]]
            weights[:, [0, -1]] = [[1.5], [-0.5]]
        elif self.layout == "faces" and not self.sliding:
            weights[:, [0, -1]] = 0
        return Stencil(samples, weights)

    def on_grid(self, nodes: Sequence[np.ndarray]) -> np.ndarray:
        """u on the grid that one array of node numbers for each axis spans, as (d, ...)."""
        result = np.empty((len(nodes), *map(len, nodes)))
        for out, values, stencils in zip(result, self.components, self.stencils, strict=True):
            samples = [stencil.samples.take(node, 1) for stencil, node in zip(stencils, nodes, strict=True)]
            values = values[tuple(slice(used.min(), used.max() + 1) for used in samples)]
            # The last axis is the slowest to gather along, so it goes first, while the array is small.
            for axis in reversed(range(len(nodes))):
                weights = stencils[axis].weights.take(nodes[axis], 1)
                rows = np.array(values, np.float64, order="C") if axis == len(nodes) - 1 else values
                rows = rows.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)
                values = np.empty((*values.shape[:axis], *out.shape[axis:])) if axis else out
                target = values.reshape(len(rows), out.shape[axis], -1)
                interpolate = _interpolate if len(weights) == 2 else _interpolate_cubic
                interpolate(rows, samples[axis] - samples[axis].min(), weights, target)
        return result

    def at_nodes(self, nodes: np.ndarray) -> np.ndarray:
        """u at scattered nodes; both arrays are (d, count)."""

        def interpolated(
            values: np.ndarray, stencils: list[Stencil], chosen: tuple[np.ndarray, ...]
        ) -> np.ndarray:
            axis = len(chosen)
            if axis == len(nodes):
                return values[chosen]
            samples, weights = (table[:, nodes[axis]] for table in stencils[axis])
            parts = (interpolated(values, stencils, (*chosen, used)) for used in samples)
            return reduce(np.add, map(np.multiply, parts, weights))

        return np.stack(
            [interpolated(*pair, ()) for pair in zip(self.components, self.stencils, strict=True)]
        )

    def samples_of(self, block: Block, component: int) -> Block:
        """The part of a component's array on which the nodes of a block depend."""
        used = [
            stencil.samples[:, 2 * cells.start : 2 * cells.stop + 1]
            for stencil, cells in zip(self.stencils[component], block, strict=True)
        ]
        return tuple(slice(int(samples.min()), int(samples.max()) + 1) for samples in used)

    def cropped(self, window: Block) -> "Field":
        """The field of a window's cells, with the same nodes. It shares this one's memory."""
        nodes = [slice(2 * cells.start, 2 * cells.stop + 1) for cells in window]
        components, stencils = [], []
        for component, values in enumerate(self.components):
            used = self.samples_of(window, component)
            components.append(values[used])
            parts = zip(self.stencils[component], nodes, used, strict=True)
            stencils.append([Stencil(s.samples[:, n] - u.start, s.weights[:, n]) for s, n, u in parts])
        shape = tuple(cells.stop - cells.start for cells in window)
        return _CroppedField("cropped", shape, tuple(components), given=stencils)

    def blocks(self) -> list[Block]:
        return list(_blocks(self.shape))

    def blocks_that_may_fold(self, window: Block | None = None) -> Iterator[Block]:
        """Blocks that hold every folded cell, or every one of a ``window``."""
        return _blocks(self.shape) if window is None else iter([window])

    def blocks_that_may_reach(self, targets: np.ndarray, affine: np.ndarray) -> Iterator[Block]:
        """Blocks that hold every origin of the (d, count) ``targets`` under x + u(x) and then ``affine``.

        A block at a wall also stands for all that lies beyond the wall, along the axis.
        """
        return _blocks(self.shape)

    def cells_that_may_reach(self, low: np.ndarray, high: np.ndarray) -> Block:
        """A window that holds every cell that x + u(x) takes into the box from ``low`` to ``high``."""
        return self.whole

    @property
    def whole(self) -> Block:
        return tuple(slice(0, n) for n in self.shape)


@dataclass(frozen=True, eq=False)
class _CroppedField(Field):
    given: Sequence[Sequence[Stencil]] = ()

    def _stencil(self, component: int, axis: int) -> Stencil:
        return self.given[component][axis]


@kernel
def _interpolate(values: np.ndarray, samples: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """A `Stencil` along the middle one of three axes."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            lower, upper, p, q = (
                np.uint64(samples[0, j]),
                np.uint64(samples[1, j]),
                weights[0, j],
                weights[1, j],
            )
            if out.shape[2] == 1:
                out[i, j, 0] = p * values[i, lower, 0] + q * values[i, upper, 0]
            else:
                for k in range(out.shape[2]):
                    out[i, j, k] = p * values[i, lower, k] + q * values[i, upper, k]


@kernel
def _interpolate_cubic(values: np.ndarray, samples: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`_interpolate` with four adjacent samples. Every block rounds a node alike, so that the cells tile."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            a, b = np.uint64(samples[0, j]), np.uint64(samples[1, j])
            c, d = np.uint64(samples[2, j]), np.uint64(samples[3, j])
            p, q, r, s = weights[0, j], weights[1, j], weights[2, j], weights[3, j]
            for k in range(out.shape[2]):
                out[i, j, k] = (
                    p * values[i, a, k] + q * values[i, b, k] + r * values[i, c, k] + s * values[i, d, k]
                )


def fits_one_block(block: Block) -> bool:
    return math.prod(2 * (cells.stop - cells.start) + 1 for cells in block) <= _BLOCK_NODES


def halves(block: Block) -> list[Block]:
    """A block, cut across its longest axis."""
    axis = int(np.argmax([cells.stop - cells.start for cells in block]))
    start, stop = block[axis].start, block[axis].stop
    parts = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
    return [(*block[:axis], part, *block[axis + 1 :]) for part in parts]


def _blocks(shape: tuple[int, ...]) -> Iterator[Block]:
    counts = list(shape)
    while math.prod(2 * n + 1 for n in counts) > _BLOCK_NODES:
        # Long rows suit NumPy, so the last axis is cut only when it is by far the longest.
        axis = int(np.argmax([*counts[:-1], counts[-1] / 8]))
        counts[axis] = (counts[axis] + 1) // 2
    cuts = (
        [slice(start, min(start + count, n)) for start in range(0, n, count)]
        for n, count in zip(shape, counts, strict=True)
    )
    return product(*cuts)


def nodes_of(block: Block) -> list[np.ndarray]:
    return [np.arange(2 * cells.start, 2 * cells.stop + 1) for cells in block]


def centres_of(block: Block) -> list[np.ndarray]:
    return [node[1::2] for node in nodes_of(block)]


def along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """A vector shaped to broadcast along one axis."""
    return values.reshape(-1, *(1,) * (ndim - 1 - axis))


def transformed(affine: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Positions of shape (d, ...) under a homogeneous matrix."""
    if affine is None:
        return positions
    # Not a matrix product: BLAS may round one node differently in two blocks, and then cells no longer tile.
    result = np.empty_like(positions)
    for out, row in zip(result, affine[:-1], strict=True):
        out[...] = row[-1]
        for factor, component in zip(row[:-1], positions, strict=True):
            out += factor * component
    return result


def mapped_grid(field: Field, affine: np.ndarray | None, nodes: Sequence[np.ndarray]) -> np.ndarray:
    """φ on a grid of nodes."""
    positions = field.on_grid(nodes)
    for axis, node in enumerate(nodes):
        positions[axis] += along((node - 1) / 2, axis, len(nodes))
    return transformed(affine, positions)


def displaced_grid(field: Field, affine: np.ndarray | None, nodes: Sequence[np.ndarray]) -> np.ndarray:
    """φ(x) − x on a grid of nodes."""
    if affine is None:
        return field.on_grid(nodes)
    positions = mapped_grid(field, affine, nodes)
    for axis, node in enumerate(nodes):
        positions[axis] -= along((node - 1) / 2, axis, len(nodes))
    return positions


def centre_displacement(field: Field, affine: np.ndarray | None) -> np.ndarray:
    """φ(x) − x at the pixel centres, of shape (d, *shape)."""
    u = np.empty((len(field.shape), *field.shape))
    for block in field.blocks():
        u[:, *block] = displaced_grid(field, affine, centres_of(block))
    return u
