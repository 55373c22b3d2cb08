"""A deformation with all that is known about it. The layers that show it carry it in their metadata."""

from dataclasses import dataclass, field
from itertools import count
from uuid import UUID, uuid4

import numpy as np
from napari.components import Dims

from ...deformation import Deformation
from ...options import Options
from ...result import Result
from ..layers.output_grid import OutputGrid

_serials = count()


@dataclass(frozen=True)
class FitSummary:
    """How a registration ended."""

    flag: str  # empty if it converged
    residual: float
    energy: float
    options: Options


@dataclass(frozen=True, eq=False)
class FrameResult:
    """One deformation. A file or a field brings nothing else, and a frame of a series no result."""

    deformation: Deformation
    images: tuple[np.ndarray, np.ndarray] | None = None  # (reference, template), as the solver got them
    fit: FitSummary | None = None
    result: Result | None = None


@dataclass(frozen=True)
class Focus:
    """The cell that is being looked at, and those around it that are drawn at full resolution."""

    cell: tuple[int, ...]
    box: tuple[slice, ...]


@dataclass(eq=False)
class Registration:
    name: str
    grid: OutputGrid
    frames: dict[int, FrameResult]  # by time; a pair has time 0 alone
    group: UUID = field(default_factory=uuid4)  # the registrations of a group take over each other's layers
    flag: str = ""  # follows the layers' names unless the run converged
    preview: bool = False
    placed: bool = True  # False if nothing but the spacing says where the frame lies
    serial: int = field(default_factory=lambda: next(_serials))
    grid_step: int | None = None
    focus: Focus | None = None

    def time(self, dims: Dims) -> int:
        axis = self.grid.time_axis
        return 0 if axis is None else self.grid.displayed(dims)[axis]
