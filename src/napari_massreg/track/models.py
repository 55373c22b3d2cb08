"""The models of brightness between which a run chooses. Each makes the data terms of a level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from .data_terms.free_mass import FreeMassTerm
from .data_terms.image import ImageTerm
from .data_terms.kept_mass import KeptMassTerm
from .data_terms.relation import RelationTerm
from .data_terms.structure import EdgeTerm, SignedGainTerm
from .level import Level
from .settings import TrackSettings
from .warp import Warp


class Model(Protocol):
    keeps_mass: ClassVar[bool]
    match: ClassVar[str]  # as the option

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        """The data terms: one for each channel, and then any further ones."""

    def compared(self, warp: Warp, channel: int) -> tuple[np.ndarray, np.ndarray]:
        """The reference and the warped template, as they look alike under the true map."""


@dataclass(frozen=True)
class FreeMass:
    keeps_mass: ClassVar[bool] = False
    match: ClassVar[str] = "brightness"

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        return [FreeMassTerm(level, channel, settings) for channel in range(len(level.reference))]

    def compared(self, warp: Warp, channel: int) -> tuple[np.ndarray, np.ndarray]:
        return warp.level.reference[channel], warp.intensity(channel).image


@dataclass(frozen=True)
class KeptMass:
    keeps_mass: ClassVar[bool] = True
    match: ClassVar[str] = "brightness"
    offsets: tuple[float, ...] = ()  # for each channel, the brightness that is no mass; by default 0

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        offsets = self.offsets or (0.0,) * len(level.reference)
        return [KeptMassTerm(level, channel, settings, offset) for channel, offset in enumerate(offsets)]

    def compared(self, warp: Warp, channel: int) -> tuple[np.ndarray, np.ndarray]:
        offset = self.offsets[channel] if self.offsets else 0.0
        return warp.level.reference[channel], warp.density(channel, offset).image


@dataclass(frozen=True)
class Structure:
    """Two contrasts. A channel has its edges, its mutual information and, if near, a signed gain."""

    keeps_mass: ClassVar[bool] = False
    match: ClassVar[str] = "structure"
    is_near: bool = False  # whether the map is already good to about a pixel
    is_negative: bool = False  # whether all values are in reverse order

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        kinds: list[Callable[..., ImageTerm]] = [EdgeTerm, RelationTerm, SignedGainTerm]
        terms: list[ImageTerm] = []
        trusts = settings.near_trust[level.grid.ndim - 2] if self.is_near else settings.far_trust
        if self.is_negative:
            trusts = settings.negative_trust if self.is_near else (1.0,)
        for kind, trust in zip(kinds, trusts, strict=False):
            for channel in range(len(level.reference) if trust else 0):
                terms.append(kind(level, channel, settings))
                terms[-1].trust = trust
        return terms

    def compared(self, warp: Warp, channel: int) -> tuple[np.ndarray, np.ndarray]:
        return warp.level.edges.reference[channel], warp.intensity(channel, warp.level.edges).image


MODELS: dict[str, tuple[Model, ...]] = {  # those of brightness, by the option `sources`
    "none": (KeptMass(),),
    "free": (FreeMass(),),
    "auto": (FreeMass(), KeptMass()),
}
