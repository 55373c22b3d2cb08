"""The local terms for images of different contrast, which share where their edges lie and little else."""

from dataclasses import replace

import numpy as np

from ..level import Level
from ..settings import TrackSettings
from .free_mass import FreeMassTerm


class EdgeTerm(FreeMassTerm):
    """Free mass, between the images' edges. It reaches far, since an edge has no sign to be mistaken."""

    is_biased = True

    def __init__(self, level: Level, channel: int, settings: TrackSettings) -> None:
        super().__init__(level.edges, channel, settings)


class SignedGainTerm(FreeMassTerm):
    """R = g·T(φ) + b with a gain of either sign, in neighbourhoods so small that most hold a single edge.

    It is more precise than `EdgeTerm`, but it would match one side of a ridge to the other from afar.
    """

    is_biased, least_covariance = True, -np.inf

    def __init__(self, level: Level, channel: int, settings: TrackSettings) -> None:
        small = replace(settings, local_spacing=settings.signed_spacing, tilted_cells=(0, 0))
        super().__init__(level, channel, small)
