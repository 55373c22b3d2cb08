"""A cheap pass through a series on binned frames, which tells each chain where its first frame lies."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from skimage.transform import resize_local_mean

from ..core.channels import joined, split
from ..core.lattice import Lattice
from ..deformation import Deformation, from_spline
from .frame import SeriesTarget, StartingFrame, Stopped, is_sound, solved
from .inputs import FrameInputs

_SHORTEST = 24  # pixels along a binned axis
_LARGE = 200_000  # pixels, from which frames are binned by 4 in place of 2
_TOLERANCE = 1e-2
_KNOT_PIXELS = 4


class Survey:
    """Follows the frames away from the reference, each from the last. It goes only as far as it is asked.

    It reads no finished frame, so a resumed run and a run on a cluster get the same starts.
    """

    def __init__(
        self,
        inputs: FrameInputs,
        target: SeriesTarget,
        reference: int | None,
        stop: Callable[[], bool] | None,
    ) -> None:
        self._inputs, self._target, self._stop = inputs, target, stop
        self._reference = -1 if reference is None else reference
        grid = inputs.shape[1:]
        factor = 4 if math.prod(grid) >= _LARGE else 2
        self._shape = tuple(min(n, max(n // factor, _SHORTEST)) for n in grid)
        self._factors = np.divide(grid, self._shape)
        image, mask = self._binned(target.reference, target.mask)
        options = replace(target.options, tolerance=max(target.options.tolerance, _TOLERANCE))
        self._coarse = SeriesTarget(
            image, tuple(self._factors * target.spacing), options, mask, target.channel_axis
        )
        self._reached: dict[int, tuple[int, Deformation | None]] = {}  # for each direction in time

    def start(self, index: int) -> StartingFrame | None:
        """A guess for a frame; None next to the reference, and where the pass has found nothing."""
        if abs(index - self._reference) < 2 or self._target.options.boundary != "open":
            return None
        direction = 1 if index > self._reference else -1
        last, found = self._reached.get(direction, (self._reference, None))
        if (index - last) * direction < 0:
            last, found = self._reference, None
        for number in range(last + direction, index + direction, direction):
            found = self._followed(number, found) or found
        self._reached[direction] = index, found
        if found is None:
            return None
        lattice = Lattice.spaced(self._shape, (_KNOT_PIXELS,) * len(self._shape))
        spline = [
            lattice.fitted(u * factor) for u, factor in zip(found.displacement, self._factors, strict=True)
        ]
        return StartingFrame(None, from_spline(spline, self._inputs.shape[1:], self._target.spacing))

    def _followed(self, number: int, earlier: Deformation | None) -> Deformation | None:
        try:
            image, mask = self._binned(*self._inputs[number][:2])
            guess = None if earlier is None else StartingFrame(None, earlier)
            result = solved(self._coarse, (image, mask, None), guess, self._stop)
        except Stopped:
            raise
        except Exception:  # the frame's own report will tell
            return None
        return result.deformation if is_sound(result) else None

    def _binned(self, image: Any, mask: Any) -> tuple[np.ndarray, np.ndarray | None]:
        channels = split(np.asarray(image, np.float64), axis := self._target.channel_axis)
        seen = np.isfinite(channels).all(axis=0) & (True if mask is None else np.asarray(mask) != 0)
        binned = joined(
            [resize_local_mean(np.where(seen, each, 0.0), self._shape) for each in channels], axis
        )
        return binned, None if seen.all() else resize_local_mean(seen.astype(float), self._shape) > 0.999
