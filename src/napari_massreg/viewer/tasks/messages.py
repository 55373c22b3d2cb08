"""What a run yields to its widget, beside pictures."""

from dataclasses import dataclass

from ...result import Record
from ..views.study import Study


@dataclass(frozen=True)
class Progress:
    fraction: float
    text: str
    record: Record | None = None


@dataclass(frozen=True)
class Grid:
    """Draw the grid, which only the event loop can, since it depends on the sliders."""

    study: Study


@dataclass(frozen=True)
class Ending:
    study: Study
    verdict: str
    notes: list[str]
    call: str  # Python that repeats the run; {reference}, {template} and {warped} stand for layers
