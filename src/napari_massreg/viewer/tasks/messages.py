"""What a widget asks of a run, and what the run yields to it beside layers."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from uuid import UUID

from ...options import Options
from ...result import Record
from ..layers.choice import InputChoice
from ..views.registered import FrameResult, Registration
from ..views.sides import Side


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """A converged run, from which the next may start."""

    frame: FrameResult
    options: Options  # as they were asked for, before a preset filled them in


@dataclass(frozen=True, eq=False)
class RunRequest:
    choice: InputChoice
    options: Options
    group: UUID
    earlier: EarlierRun | None = None
    folder: Path | None = None  # where the frames of a series go
    overwrite: bool = False
    direction: str | None = None  # of an EPI reference's phase encoding; None asks the files' sidecars
    readout_time: float | None = None

    @property
    def name(self) -> str:
        return f"{self.choice.template.name} → {self.choice.reference.name}"


@dataclass(frozen=True)
class Progress:
    fraction: float
    text: str
    record: Record | None = None


@dataclass(frozen=True)
class DrawGrid:
    """Only the event loop can, since the grid depends on the sliders. It follows the other layers."""

    registration: Registration
    sides: dict[Hashable, Side] = field(
        default_factory=dict
    )  # by id, the inputs that are not on their usual side


@dataclass(frozen=True)
class RunSummary:
    registration: Registration
    verdict: str
    notes: list[str]
    call: str  # Python that repeats the run; {reference}, {template} and {warped} stand for layers
    doubts: tuple[str, ...] = ()
