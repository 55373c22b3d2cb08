"""What the border asks of a spline's coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Border:
    """The border "open", "sliding" or "fixed", as a linear condition on coefficients of shape (d, *knots).

    A component that a wall holds is odd about it: 0 on the wall's knots, and mirrored beyond them.
    """

    name: str

    @property
    def is_open(self) -> bool:
        return self.name == "open"

    def _held(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        for k, axis in np.ndindex(len(coefficients), len(coefficients)):
            if self.name == "fixed" or (self.name == "sliding" and axis == k):
                yield np.moveaxis(coefficients[k], axis, 0)

    def unknowns(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which coefficients are free, on a lattice of ``shape``."""
        free = np.ones((len(shape), *shape), bool)
        for layers in self._held(free):
            layers[[0, 1, -2, -1]] = False
        return free

    def completed(self, coefficients: np.ndarray) -> np.ndarray:
        """Set the coefficients that the walls hold from the free ones, in place."""
        for layers in self._held(coefficients):
            layers[[1, -2]] = 0
            layers[[0, -1]] = -layers[[2, -3]]
        return coefficients

    def reduced(self, gradient: np.ndarray) -> np.ndarray:
        """The adjoint of `completed`, in place."""
        for layers in self._held(gradient):
            layers[2] -= layers[0]
            layers[-3] -= layers[-1]
            layers[[0, 1, -2, -1]] = 0
        return gradient
