"""The models of brightness between which a run chooses. Each makes the data terms of a level."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from .data_terms.free_mass import FreeMassTerm
from .data_terms.image import ImageTerm
from .data_terms.kept_mass import KeptMassTerm
from .data_terms.structure import EdgeTerm, SignedGainTerm
from .level import Level
from .settings import TrackSettings


class Model(Protocol):
    keeps_mass: ClassVar[bool]
    match: ClassVar[str]  # as the option

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        """The data terms: one for each channel, and then any further ones."""


@dataclass(frozen=True)
class FreeMass:
    keeps_mass: ClassVar[bool] = False
    match: ClassVar[str] = "brightness"

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        return [FreeMassTerm(level, channel, settings) for channel in range(len(level.reference))]


@dataclass(frozen=True)
class KeptMass:
    keeps_mass: ClassVar[bool] = True
    match: ClassVar[str] = "brightness"
    offsets: tuple[float, ...] = ()  # for each channel, the brightness that is no mass; by default 0

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        offsets = self.offsets or (0.0,) * len(level.reference)
        return [KeptMassTerm(level, channel, settings, offset) for channel, offset in enumerate(offsets)]


@dataclass(frozen=True)
class Structure:
    """Two contrasts. The terms are each channel's edges, and then, if the map ``is_near``, its values."""

    keeps_mass: ClassVar[bool] = False
    match: ClassVar[str] = "structure"
    is_near: bool = False  # whether the map is already good to about a pixel

    def terms(self, level: Level, settings: TrackSettings) -> list[ImageTerm]:
        kinds = (EdgeTerm, SignedGainTerm) if self.is_near else (EdgeTerm,)
        return [kind(level, channel, settings) for kind in kinds for channel in range(len(level.reference))]


MODELS: dict[str, tuple[Model, ...]] = {  # those of brightness, by the option `sources`
    "none": (KeptMass(),),
    "free": (FreeMass(),),
    "auto": (FreeMass(), KeptMass()),
}
