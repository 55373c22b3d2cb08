"""Evaluate the map, and warp the template by it, one window of pixels at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.separable import Separable
from ..core.window import Window
from .estimate import Estimate
from .jacobian import Jacobian
from .level import Level


@dataclass(frozen=True)
class Warped:
    """One channel of the template, warped to a window of the reference."""

    image: np.ndarray  # W
    slopes: np.ndarray  # ∂W/∂φ at a fixed V, of shape (d, *window.shape), per index of the template
    by_jacobian: np.ndarray | None = None  # ∂W/∂V, if W depends on V


@dataclass(frozen=True)
class Warp:
    """The map over one window of a level. It keeps the images that it has warped."""

    level: Level
    window: Window
    coefficients: np.ndarray  # of u
    jacobian: np.ndarray  # V at the nodes of `Jacobian`
    from_knots: Separable  # from a spline's coefficients to the window's pixels
    from_nodes: Separable  # likewise from the nodes
    to_indices: np.ndarray  # the derivative of the template's indices by u, of shape (d, d)
    _index_coefficients: np.ndarray
    _warped: dict[tuple[int, float | str], Warped]

    def indices(self) -> np.ndarray:
        """φ at each pixel's centre, as the template's array indices, of shape (d, *window.shape)."""
        indices = np.empty((len(self.coefficients), *self.window.shape))
        for out, component in zip(indices, self._index_coefficients, strict=True):
            self.from_knots(component, out)
        return indices

    def overlap(self) -> np.ndarray:
        """How far each pixel counts, from 0 to 1: both images must see it."""
        return self.level.overlap(self.window, self.indices())

    def intensity(self, channel: int, level: Level | None = None) -> Warped:
        """W = T(φ). T may be that of another ``level`` on the same grid, such as that of the edges."""
        level = level or self.level
        if (key := (channel, level.kind)) not in self._warped:
            slopes = self.indices()
            self._warped[key] = Warped(level.template_at(channel, slopes), slopes)
        return self._warped[key]

    def density(self, channel: int, offset: float) -> Warped:
        """W = V·(T(φ) − b) + b, where the ``offset`` b is the part of the brightness that is no mass."""
        if (channel, offset) not in self._warped:
            slopes, image = self.indices(), self.from_nodes(self.jacobian)
            mass = self.level.template_at(channel, slopes)
            slopes *= image
            mass -= offset
            image *= mass
            image += offset
            self._warped[channel, offset] = Warped(image, slopes, mass)
        return self._warped[channel, offset]

    def chain_rule(self, warped: Warped, by_image: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Turn a derivative by W into those by the coefficients, at a fixed V, and by V at the nodes."""
        by_indices = np.array([self.from_knots.adjoint(by_image, slope) for slope in warped.slopes])
        mass = warped.by_jacobian
        by_jacobian = 0.0 if mass is None else self.from_nodes.adjoint(by_image, mass)
        return _times(self.to_indices.T, by_indices), by_jacobian


@dataclass(frozen=True)
class SplineMap:
    """The map for one set of coefficients."""

    coefficients: np.ndarray
    jacobian: np.ndarray  # V at the nodes of `Jacobian`
    cofactors: list[list[np.ndarray]]
    warps: list[Warp]  # one for each window


class Warper:
    """Makes the `SplineMap` of any coefficients, on the lattice and after the global motion of ``estimate``.

    ``windows`` must hold each pixel of the level once. By default there is one.
    """

    def __init__(self, level: Level, estimate: Estimate, windows: Sequence[Window] | None = None) -> None:
        lattice, shape, spacing = estimate.lattice, level.grid.shape, np.array(level.grid.spacing)
        self.level, self.estimate, self.jacobian = level, estimate, Jacobian(lattice, shape)
        self._samplers = {
            window: (lattice.sampled(shape).over(window), self.jacobian.to_pixels.over(window))
            for window in windows or [Window.whole(shape)]
        }
        self._to_indices, along = estimate.motion[:-1, :-1] / spacing[:, None], (-1, *[1] * len(shape))
        centre = (np.reshape(shape, along) - 1) / 2
        self._knots = estimate.moved(lattice.knots()) / spacing.reshape(along) + centre

    def __call__(self, coefficients: np.ndarray) -> SplineMap:
        jacobian, cofactors = self.jacobian(coefficients)
        indices = self._knots + _times(self._to_indices, coefficients)
        warps = [
            Warp(self.level, window, coefficients, jacobian, *samplers, self._to_indices, indices, {})
            for window, samplers in self._samplers.items()
        ]
        return SplineMap(coefficients, jacobian, cofactors, warps)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A (d, d) matrix times each vector of a field of shape (d, ...)."""
    return (matrix @ vectors.reshape(len(vectors), -1)).reshape(vectors.shape)
