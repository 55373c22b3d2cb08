"""The two terms for images of different contrast, which share where their edges lie and little else."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..level import Level
from ..settings import TrackSettings
from ..warp import Warp, Warped
from .free_mass import FreeMassTerm
from .term import first_pass


class EdgeTerm(FreeMassTerm):
    """Free mass, between the images' edges. It reaches far, since an edge has no sign to be mistaken."""

    def __init__(self, level: Level, channel: int, settings: TrackSettings) -> None:
        super().__init__(level.edges, channel, settings)

    def warped(self, warp: Warp) -> Warped:
        return warp.edges(self.channel)


class SignedGainTerm(FreeMassTerm):
    """R = g·T(φ) + b with a gain of either sign, in neighbourhoods so small that most hold a single edge.

    It is more precise than `EdgeTerm`, but it would match one side of a ridge to the other from afar.
    """

    least_covariance = -np.inf

    def __init__(self, level: Level, channel: int, settings: TrackSettings) -> None:
        small = replace(settings, local_spacing=settings.signed_spacing, tilted_cells=(0, 0))
        super().__init__(level, channel, small)

    def _signs(self, warps: Sequence[Warp]) -> list[np.ndarray | float]:
        statistics = first_pass(self, warps)
        return [np.sign(self.residual(warp, statistics)[0]) for warp in warps]
