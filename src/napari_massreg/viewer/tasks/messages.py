"""What a widget asks of a run, and what the run yields to it beside layers."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from uuid import UUID, uuid4

from ...options import Options
from ...result import Record
from ..layers.choice import InputChoice
from ..layers.roles import Role
from ..views.registered import Registration
from ..views.sides import Side


@dataclass(frozen=True, eq=False)
class RunRequest:
    choice: InputChoice
    options: Options
    group: UUID
    folder: Path | None = None  # where the frames of a series go
    overwrite: bool = False
    is_epi: bool = False
    direction: str | None = None  # of an EPI reference's phase encoding; None asks the files' sidecars
    readout_time: float | None = None
    run: UUID = field(default_factory=uuid4)

    @property
    def name(self) -> str:
        return f"{self.choice.template.name} → {self.choice.reference.name}"

    @property
    def is_movie(self) -> bool:
        return self.is_series and self.options.solve == "together"

    @property
    def is_series(self) -> bool:
        return Role.TIME in self.choice.roles and not self.is_epi


@dataclass(frozen=True)
class Progress:
    fraction: float
    text: str
    record: Record | None = None
    details: str = ""


@dataclass(frozen=True)
class DrawGrid:
    """Only the event loop can, since the grid depends on the sliders. It follows the other layers."""

    registration: Registration
    # By their ids, the inputs that are not on their usual side.
    sides: dict[Hashable, Side] = field(default_factory=dict)


@dataclass(frozen=True)
class RunFigures:
    """What runs are compared by. For a series: the medians of the frames, and the worst of the volumes."""

    mismatch: float = math.nan
    energy: float = math.nan
    least_volume_ratio: float = math.nan
    folded_cells: int = 0


@dataclass(frozen=True)
class RunSummary:
    registration: Registration
    verdict: str
    notes: list[str]
    call: str  # Python that repeats the run; {reference}, {template} and {warped} stand for layers
    doubts: tuple[str, ...] = ()
    details: str = ""  # the solver's own figures
    figures: RunFigures = RunFigures()
    bytes_held: int = 0  # about how much memory the result keeps in use
