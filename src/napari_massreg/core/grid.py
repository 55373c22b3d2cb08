"""The staggered (MAC) grid, eq. (23), and the flat, padded layout of its fields.

Every scalar field is a flat array over the cells plus one ring of padding, so a neighbour is a fixed offset
and kernels are single loops in any dimension. A displacement has shape ``(d, size)``, in index units:
component k is stored with the cell whose lower face along axis k it lives on. Walls and padding hold zero.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from .boundary import FIXED, Boundary


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: Boundary = FIXED

    @cached_property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def cell_count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    @cached_property
    def padded(self) -> tuple[int, ...]:
        return tuple(n + 2 for n in self.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.padded)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.padded[axis + 1 :]) for axis in range(self.ndim))

    @cached_property
    def span(self) -> tuple[int, int]:
        """The flat range from the first cell to the last; all neighbours of its entries exist."""
        return sum(self.strides), self.size - sum(self.strides)

    def zeros(self, *leading: int, dtype: DTypeLike = np.float64) -> np.ndarray:
        return np.zeros((*leading, self.size), dtype)

    def cells(self, field: np.ndarray) -> np.ndarray:
        """A view of a field's cells, in the image's shape."""
        inner = (slice(None),) * (field.ndim - 1) + (slice(1, -1),) * self.ndim
        return field.reshape(*field.shape[:-1], *self.padded)[inner]

    def from_cells(self, values: np.ndarray | float, dtype: DTypeLike = np.float64) -> np.ndarray:
        field = self.zeros(dtype=dtype)
        self.cells(field)[...] = values
        return field

    def faces(self, u: np.ndarray, axis: int) -> np.ndarray:
        """A view of one component on all faces normal to its axis, the two walls included."""
        return self._component(u, axis, slice(1, None))

    def inner_faces(self, u: np.ndarray, axis: int) -> np.ndarray:
        """A view of one component's unknowns."""
        return self._component(u, axis, slice(2, -1))

    def _component(self, u: np.ndarray, axis: int, along: slice) -> np.ndarray:
        index = tuple(along if other == axis else slice(1, -1) for other in range(self.ndim))
        return u[axis].reshape(self.padded)[index]

    @cached_property
    def is_cell(self) -> np.ndarray:
        return self.from_cells(True, bool)

    @cached_property
    def padding(self) -> np.ndarray:
        """The flat indices of the entries that are no cells."""
        return np.flatnonzero(~self.is_cell)

    @cached_property
    def is_unknown(self) -> np.ndarray:
        mask = self.zeros(self.ndim, dtype=bool)
        for axis in range(self.ndim):
            self.inner_faces(mask, axis)[...] = True
        return mask

    def with_mirrored_padding(self, u: np.ndarray) -> np.ndarray:
        """A copy of a displacement whose padding holds the boundary condition's ghost values."""
        mirrored, mirror = u.copy(), self.boundary.mirror
        for component, axis in product(range(self.ndim), repeat=2):
            if axis != component:
                layers = mirrored[component].reshape(self.padded).swapaxes(0, axis)
                layers[0], layers[-1] = mirror * layers[1], mirror * layers[-2]
        return mirrored

    def at_centres(self, u: np.ndarray) -> np.ndarray:
        """A displacement averaged to the cell centres, as a padded field."""
        centred = np.zeros_like(u)
        for axis, stride in enumerate(self.strides):
            np.add(u[axis, :-stride], u[axis, stride:], out=centred[axis, :-stride])
        centred *= 0.5
        return centred

    def resized(self, shape: tuple[int, ...]) -> "Grid":
        """The same box, cut into another number of cells."""
        spacing = tuple(h * n / m for h, n, m in zip(self.spacing, self.shape, shape, strict=True))
        return Grid(shape, spacing, self.boundary)

    def coarsened(self, least: int) -> "Grid":
        """Halve the finest axes, so that cells tend to cubes; no axis drops below ``least`` cells."""
        can_halve = [(n + 1) // 2 >= least and n > 2 for n in self.shape]
        finest = min((h for h, can in zip(self.spacing, can_halve, strict=True) if can), default=0)
        return self.resized(
            tuple(
                (n + 1) // 2 if can and h < 1.5 * finest else n
                for n, h, can in zip(self.shape, self.spacing, can_halve, strict=True)
            )
        )
