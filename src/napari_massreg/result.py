"""What a registration gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np

from .deformation import Deformation
from .options import Options
from .solver.sqp import State


class Status(Enum):
    """How a run ended. ``message`` says what to try next."""

    CONVERGED = "Converged."
    UNFINISHED = "Unfinished: the run was stopped before it converged. Run it again to the end."
    MAX_ITERATIONS = (
        "Not converged: the iterations ran out. Raise max_iterations, smoothing or floor, "
        "or use prealign if the images are far apart."
    )
    STALLED = (
        "Not converged: no step improves the match any more. Raise smoothing, floor or tolerance, "
        "or use prealign if the images are far apart."
    )
    FOLDED = (
        "Not converged: folded cells remain. Raise smoothing or floor, "
        "or use prealign if the images are far apart."
    )

    @property
    def message(self) -> str:
        return self.value


@dataclass(frozen=True)
class Record:
    """The state after one SQP iteration."""

    level: int  # 0 is the images' own grid; the run starts on the highest level
    iteration: int  # counted from 1 on each level
    shape: tuple[int, ...]  # of this level's grid
    residual: float
    energy: float
    linear_iterations: int
    step_length: float
    folded_cells: int


@dataclass(frozen=True, eq=False)
class Result:
    """A registration's outcome. Check ``converged`` before you use the rest."""

    status: Status
    residual: float
    energy: float
    mass_factor: float
    offset: (
        float  # the value taken as "no mass": 0, or the lowest value where noise cannot explain negative ones
    )
    warnings: tuple[str, ...]
    options: Options  # with the values that the preset chose
    deformation: Deformation = field(repr=False)
    densities: tuple[np.ndarray, np.ndarray] = field(repr=False)
    history: tuple[Record, ...] = field(repr=False)
    warped: np.ndarray = field(repr=False)
    difference: np.ndarray = field(repr=False)
    mass_outside: float = 0.0  # the fraction of the template's mass that prealign moved out of view
    _state: State | None = field(default=None, repr=False)  # for a warm restart

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


@dataclass(frozen=True)
class Step(Record):
    """A `Record` of a run in progress, which can turn its iterate into a `Result`."""

    progress: float  # a rough fraction of the run's work, never decreasing; 1 on the last step alone
    _build: Callable[[], Result] = field(repr=False, compare=False)

    @cached_property
    def result(self) -> Result:
        """This iterate on the images' own grid: the run's result on the last step, else unfinished."""
        return self._build()
