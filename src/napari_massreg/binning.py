"""Solve on binned images, and hand on the map at full size."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .core.checks import SHORTEST_AXIS
from .core.grid import Grid
from .core.pair import Landmarks, Masses
from .core.pyramid import average_image
from .deformation import Deformation, has_folds, resized
from .errors import InputError
from .options import Options, binning_factors
from .result import Status
from .update import Solution, Update


def binned_shape(shape: tuple[int, ...], options: Options) -> tuple[int, ...]:
    """The shape that is solved. It spans the same box, so a factor need not divide an axis."""
    binned = tuple(
        -(-n // factor) for n, factor in zip(shape, binning_factors(options, len(shape)), strict=True)
    )
    if binned != shape and min(binned) < SHORTEST_AXIS:
        raise InputError(
            f"With binning {options.binning}, the images of shape {shape} shrink to {binned}, and each axis "
            f"needs at least {SHORTEST_AXIS} pixels. Lower binning, or give one factor for each axis."
        )
    return binned


class Binning:
    """Takes a run's inputs to the binned grid, and its updates back."""

    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...], options: Options) -> None:
        self._shape, self._full_spacing, self.shape = shape, spacing, binned_shape(shape, options)
        self._zoom = np.divide(self.shape, shape)
        self.spacing: tuple[float, ...] = tuple((spacing / self._zoom).tolist())

    @classmethod
    def asked_for(
        cls, shape: tuple[int, ...], spacing: tuple[float, ...], options: Options
    ) -> "Binning | None":
        return cls(shape, spacing, options) if max(binning_factors(options, len(shape))) > 1 else None

    def inputs(
        self, channels: list[Masses], points: Landmarks | None, deformation: Deformation | None
    ) -> tuple[list[Masses], Landmarks | None, Deformation | None]:
        """The channels, the landmarks and a map, on the binned grid."""
        points = points and ((points[0] + 0.5) * self._zoom - 0.5, (points[1] + 0.5) * self._zoom - 0.5)
        return list(map(self._masses, channels)), points, deformation and resized(deformation, self.shape)

    def _masses(self, masses: Masses) -> Masses:
        first, second = (None if mask is None else self._mask(mask) for mask in masses.masks)
        return Masses(self._image(masses.reference), self._image(masses.template), (first, second))

    def at_full_size(self, updates: Iterable[Update]) -> Iterator[Update]:
        for update in updates:
            if update.status is Status.UNFINISHED:
                yield replace(update, solution=partial(self._solution, update))
                continue
            solution, status = self._solution(update), update.status
            # Finer cells can show a fold that the binned ones did not.
            if (
                status is Status.CONVERGED
                and solution.options.prevent_folds
                and has_folds(solution.deformation)
            ):
                status = Status.FOLDED
            yield replace(update, status=status, solution=partial(replace, solution))

    def _solution(self, update: Update) -> Solution:
        solution = update.solution()
        full = resized(solution.deformation, self._shape, self._full_spacing)
        return replace(solution, deformation=full, state=None)

    def _image(self, image: np.ndarray) -> np.ndarray:
        return np.array(
            average_image(image, Grid(self._shape, self._full_spacing), Grid(self.shape, self.spacing))
        )

    def _mask(self, mask: np.ndarray) -> np.ndarray:
        share = self._image(mask.astype(np.float64))
        return share >= share.max() / 2
