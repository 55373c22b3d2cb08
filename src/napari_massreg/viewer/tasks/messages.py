"""What a run yields to its widget, beside specs."""

from dataclasses import dataclass

from ...result import Record
from ..views.registered import Registration


@dataclass(frozen=True)
class Progress:
    fraction: float
    text: str
    record: Record | None = None


@dataclass(frozen=True)
class DrawGrid:
    """Draw the grid, which only the event loop can, since it depends on the sliders."""

    registration: Registration


@dataclass(frozen=True)
class RunSummary:
    registration: Registration
    verdict: str
    notes: list[str]
    call: str  # Python that repeats the run; {reference}, {template} and {warped} stand for layers
