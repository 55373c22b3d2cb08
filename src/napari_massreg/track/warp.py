"""The template, carried to the reference by one displacement, with its derivatives."""

from dataclasses import dataclass

import numpy as np

from .estimate import Guess
from .level import Level
from .volume import Volume


@dataclass(frozen=True)
class Carried:
    coefficients: np.ndarray
    image: np.ndarray  # W: V·(T(φ) − b) + b if mass is kept, else T(φ)
    slopes: np.ndarray  # ∂W/∂φ at a fixed V, in the template's index units
    template: np.ndarray  # T(φ) − b, which is ∂W/∂V
    volume: np.ndarray  # V at the nodes of `Volume`
    cofactors: list[list[np.ndarray]]


class Carrier:
    """The map from coefficients to W, on one level, under the global motion and the model of ``guess``.

    Where mass is not kept, V is left out: it would turn unexplained brightness into compression.
    """

    def __init__(self, level: Level, guess: Guess) -> None:
        self.level, self.lattice, self.keeps_mass = level, guess.lattice, guess.keeps_mass
        self.pixels, self.volume = (
            guess.lattice.sampled(level.grid.shape),
            Volume(guess.lattice, level.grid.shape),
        )
        self._offset = guess.offset
        spacing = np.array(level.grid.spacing)
        self.to_indices = guess.motion[:-1, :-1] / spacing[:, None]
        along = (-1, *[1] * len(spacing))
        centre = (np.reshape(level.grid.shape, along) - 1) / 2
        self._knots = guess.moved(guess.lattice.knots()) / spacing.reshape(along) + centre

    def indices(self, coefficients: np.ndarray) -> np.ndarray:
        """φ of each pixel's centre."""
        indices = np.empty((len(coefficients), *self.level.grid.shape))
        for out, component in zip(
            indices, self._knots + self._turned(self.to_indices, coefficients), strict=True
        ):
            self.pixels(component, out)
        return indices

    def __call__(self, coefficients: np.ndarray) -> Carried:
        slopes = self.indices(coefficients)
        image = template = self.level.template_at(slopes)
        volume, cofactors = self.volume(coefficients)
        if self.keeps_mass:
            image = self.volume.to_pixels(volume)
            slopes *= image
            template -= self._offset
            image *= template
            image += self._offset
        return Carried(coefficients, image, slopes, template, volume, cofactors)

    def gradient(self, carried: Carried, by_image: np.ndarray, by_volume: np.ndarray) -> np.ndarray:
        """From the derivatives by W and by V to that by the coefficients."""
        gradient = self._turned(
            self.to_indices.T, np.array([self.pixels.adjoint(by_image, each) for each in carried.slopes])
        )
        if self.keeps_mass:
            by_volume = by_volume + self.volume.to_pixels.adjoint(by_image, carried.template)
        if by_volume.any():
            gradient += self.volume.gradient(by_volume, carried.cofactors)
        return gradient

    @staticmethod
    def _turned(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (matrix @ vectors.reshape(len(vectors), -1)).reshape(vectors.shape)
