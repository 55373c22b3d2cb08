"""What a block has in place of a whole level's images, border and choice of the regulariser's weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.window import Window
from ..border import Border
from ..estimate import Estimate
from ..evidence import Spectrum
from ..level import Level
from ..problem import Problem
from ..regulariser_weights import RegulariserWeights
from ..sampling import sample


@dataclass(frozen=True)
class BlockLevel(Level):
    """A window of the reference, with the window of the template that the map takes it to.

    The template and its mask have a shape of their own.
    """

    def overlap(self, window: Window, indices: np.ndarray) -> np.ndarray:
        weight = self._reference_weight[window.slices].copy()
        if self.is_open:
            for index, size in zip(indices, self.template[0].shape, strict=True):
                weight *= self._inside(index, size)
        if self._template_weight is not None:
            weight *= sample(self._template_weight, indices.copy())
        return weight


@dataclass(frozen=True)
class BlockBorder(Border):
    """The image's border where the block touches it. On its other sides, the outermost knots may be held.

    ``at_wall`` is as in `Block`. Held knots keep a block without structure from drifting.
    """

    at_wall: tuple[tuple[bool, bool], ...] = ()
    holds_seams: bool = True

    def _sides(self, fields: np.ndarray, on_walls: bool) -> Iterator[np.ndarray]:
        """Each held component's layers of knots, counted from the wall, or from the seam."""
        for k, axis, side in np.ndindex(len(fields), len(fields), 2):
            by_wall = self.name == "fixed" or (self.name == "sliding" and axis == k)
            if self.at_wall[axis][side] == on_walls and (by_wall if on_walls else self.holds_seams):
                yield np.moveaxis(fields[k], axis, 0)[:: -1 if side else 1]

    def unknowns(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.reduced(np.ones((len(shape), *shape)), mirrors=False) != 0

    def completed(self, coefficients: np.ndarray) -> np.ndarray:
        for layers in self._sides(coefficients, on_walls=True):
            layers[1], layers[0] = 0, -layers[2]
        return coefficients

    def reduced(self, gradient: np.ndarray, mirrors: bool = True) -> np.ndarray:
        for layers in self._sides(gradient, on_walls=True):
            layers[2] -= mirrors * layers[0]
            layers[:2] = 0
        for layers in self._sides(gradient, on_walls=False):
            layers[0] = 0
        return gradient


class SharedWeights(RegulariserWeights):
    """β is the estimate's precision, which all blocks share, times the block's own noise.

    Motion that is not yet matched passes for noise. So the first round takes at most the ``usual_noise``, and
    β falls, as in a whole solve, while the force adds up over wider patches.
    """

    def __init__(self, estimate: Estimate, problem: Problem, usual_noise: float) -> None:
        super().__init__(estimate, problem, is_finest=True)
        self._shared, self._usual_noise = np.array(estimate.precision), usual_noise

    def _first(self, spectrum: Spectrum, noise: float) -> np.ndarray:
        return self._problem.settings.loosening * self._shared * min(noise, self._usual_noise)

    def _updated(
        self, spectrum: Spectrum, densities: np.ndarray, noise: float, unmatched: float
    ) -> np.ndarray:
        if unmatched > self._problem.settings.unmatched:
            return np.minimum(self._shared * noise, self.prior.beta / unmatched**2)
        return self._shared * noise

    def _bounded(self, beta: np.ndarray, spectrum: Spectrum) -> np.ndarray:
        """Only from below: a block of blank ground must not be as supple as its noise allows."""
        settings = self._problem.settings
        shortest = max(settings.shortest_wavelength * self._knot_spacing, self._problem.shortest_wavelength)
        return beta / min((beta / spectrum.for_wavelength(shortest)).sum(), 1)
