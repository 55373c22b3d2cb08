"""Fit maps from coarse levels to fine ones. Nothing is chosen here; `selection.py` does that."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .data_terms.image import ImageTerm
from .data_terms.landmarks import LandmarkTerm
from .estimate import Estimate
from .ground import firmness, has_separate_objects
from .level import Level, Pyramid
from .models import Model
from .objective import Objective
from .optimiser import Iteration, minimise
from .problem import Problem
from .rematch import rematched
from .rigid import RigidObjective
from .warp import Warper


@dataclass(frozen=True)
class Candidate:
    """A start under a model, and what the levels so far have made of it."""

    model: Model
    start: Estimate
    estimate: Estimate
    terms: Sequence[ImageTerm] = ()  # as the last level's fit has left them
    shares: np.ndarray = field(default_factory=lambda: np.ones(0))  # of each channel, in what the images told
    freedom: str | None = None  # "none", "shift" or "rigid", if the map may not deform


@dataclass(frozen=True)
class LevelIteration:
    level: int
    number: int  # counted from 1 on each level, through all candidates
    images: tuple[np.ndarray, np.ndarray]  # of the channel that tells most
    model: Model
    iteration: Iteration
    is_last: bool  # of the whole run


Fitting = Generator[LevelIteration, None, list[Candidate]]


class Multilevel:
    """``is_folded`` judges a map as it will be delivered."""

    def __init__(self, pyramid: Pyramid, problem: Problem, is_folded: Callable[[Estimate], bool]) -> None:
        self.pyramid, self.problem, self._is_folded = pyramid, problem, is_folded
        self._iterations: Counter[int] = Counter()

    def fit(
        self,
        levels: Sequence[int],
        candidates: list[Candidate],
        is_final: bool = False,
        is_strict: bool = False,
    ) -> Fitting:
        """Fit all candidates on each of ``levels`` in turn. Yield every iteration, and return the fits.

        If the fit ``is_strict``, the last level has the finest knots and is solved to the tolerance. So it
        is if the fit ``is_final``, which ends the run.
        """
        is_strict = is_strict or is_final
        for position, number in enumerate(levels, 1):
            level, is_finest, fitted = self.pyramid.level(number), is_strict and position == len(levels), []
            for candidate in candidates:
                objective = self._objective(level, candidate, is_finest)
                for count, last in enumerate(minimise(objective, self._is_folded), 1):
                    self._iterations[number] += 1
                    ends = last.converged or last.stalled or count == self.problem.max_iterations
                    images = level.reference[last.channel], level.template[last.channel]
                    yield LevelIteration(
                        number,
                        self._iterations[number],
                        images,
                        candidate.model,
                        last,
                        is_final and is_finest and ends,
                    )
                terms = () if is_strict else objective.images  # they hold images, and only choices need them
                fitted.append(
                    replace(candidate, estimate=last.estimate, terms=terms, shares=objective.shares)
                )
            candidates = fitted
        return candidates

    def _objective(self, level: Level, candidate: Candidate, is_finest: bool) -> Objective:
        problem, settings, earlier = self.problem, self.problem.settings, candidate.estimate
        spacing = settings.knot_spacing[level.grid.ndim - 2] if is_finest else settings.coarse_knot_spacing
        lattice = level.lattice(spacing)
        start = replace(
            earlier, lattice=lattice, coefficients=lattice.refitted(earlier.coefficients, earlier.lattice)
        )
        images = candidate.model.terms(level, settings)
        landmarks = (
            LandmarkTerm(level.grid, start, *problem.landmarks, is_finest) if problem.landmarks else None
        )
        if candidate.freedom:
            return RigidObjective(
                Warper(level, start), images, landmarks, problem, is_finest, freedom=candidate.freedom
            )
        if len(candidate.shares):  # it has been fitted on a coarser level
            leader = images[int(candidate.shares.argmax())]
            image = level.reference[leader.channel]
            if not is_finest and has_separate_objects(image):  # the parts of one body are alike, and tied
                start = rematched(leader.level, leader.channel, start)
            if start.firmness is not None or start.is_rematched:
                start = replace(start, firmness=firmness(image, lattice))
        return Objective(Warper(level, start), images, landmarks, problem, is_finest)
