"""The models of brightness between which a run chooses. Each makes the data terms of a level."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from .data_terms.free_mass import FreeMassTerm
from .data_terms.image import ImageTerm
from .data_terms.kept_mass import KeptMassTerm
from .level import Level
from .settings import TrackSettings


class Model(Protocol):
    keeps_mass: ClassVar[bool]

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        """One data term for each channel."""


@dataclass(frozen=True)
class FreeMass:
    keeps_mass: ClassVar[bool] = False

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        return [FreeMassTerm(level, channel, settings) for channel in range(len(level.reference))]


@dataclass(frozen=True)
class KeptMass:
    keeps_mass: ClassVar[bool] = True
    offsets: tuple[float, ...] = ()  # for each channel, the brightness that is no mass; by default 0

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        offsets = self.offsets or (0.0,) * len(level.reference)
        return [KeptMassTerm(level, channel, settings, offset) for channel, offset in enumerate(offsets)]


MODELS: dict[str, tuple[Model, ...]] = {  # by the option `sources`
    "none": (KeptMass(),),
    "free": (FreeMass(),),
    "auto": (FreeMass(), KeptMass()),
}
