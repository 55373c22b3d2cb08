"""What one level hands to the next."""

from dataclasses import dataclass

import numpy as np

from ..core.lattice import Lattice


@dataclass(frozen=True)
class Guess:
    """The map φ(x) = motion·(x + u(x)), with x from the box's centre, and the model it is fitted under."""

    lattice: Lattice
    coefficients: np.ndarray  # of u
    motion: np.ndarray  # homogeneous; it costs no energy
    keeps_mass: bool = False
    precision: np.ndarray | None = None  # β over the noise's variance, which holds from level to level
    offset: float = 0.0  # of the template's density, which is not mass

    def moved(self, positions: np.ndarray) -> np.ndarray:
        """``motion`` of positions of shape (d, ...)."""
        shift = self.motion[:-1, -1].reshape(-1, *[1] * (positions.ndim - 1))
        return np.tensordot(self.motion[:-1, :-1], positions, 1) + shift

    def displacement(self, shape: tuple[int, ...]) -> np.ndarray:
        """φ(x) − x at the centres of an image's pixels, in pixels."""
        knots, sample = self.lattice.knots(), self.lattice.sampled(shape)
        u, per_length = np.empty((len(shape), *shape)), np.divide(shape, self.lattice.extent)
        for out, component, factor in zip(
            u, self.moved(knots + self.coefficients) - knots, per_length, strict=True
        ):
            sample(factor * component, out)
        return u
