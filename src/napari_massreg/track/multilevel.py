"""Solve from coarse to fine. Rival starts, and kept and free mass, run side by side while that is cheap."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .estimate import Guess
from .level import Pyramid
from .objective import SplineModel, SplineProblem
from .offset import hidden_offset
from .optimiser import SplineIteration, descend
from .selection import Rival, best_starts, kept_or_free, misfit_ratio, unless_astray


@dataclass(frozen=True)
class SplineLevelIteration:
    level: int
    number: int
    images: tuple[np.ndarray, np.ndarray]
    iteration: SplineIteration
    is_last: bool


def solve(
    pyramid: Pyramid, guesses: list[Guess], model: SplineModel, is_folded: Callable[[Guess], bool]
) -> Iterator[SplineLevelIteration]:
    """Yield every iteration. ``guesses`` come in the order of preference: with free mass, then with kept."""
    settings, dimension = model.settings, pyramid.grids[0].ndim - 2
    numbers = list(reversed(range(len(pyramid.grids))))
    if numbers == [0] or pyramid.grids[0].cell_count <= settings.choice_cells[dimension]:
        numbers.append(0)  # a small image's coarser levels show too little to choose between rivals
    rivals: list[Rival] = []
    starts, is_chosen = guesses, False
    done: Counter[int] = Counter()
    for stage, number in enumerate(numbers, 1):
        level, is_finest = pyramid.level(number), stage == len(numbers)
        cells = np.inf if is_finest else level.grid.cell_count
        if rivals:
            if cells > settings.start_cells[dimension]:
                rivals = best_starts(level, rivals)
            if cells > settings.choice_cells[dimension] and len(rivals) == 2:
                rivals = [kept_or_free(level, rivals[0], rivals[1], settings)]
            guesses = [
                rival.guess if is_chosen else unless_astray(level, rival, settings) for rival in rivals
            ]
            starts, rivals = [rival.start for rival in rivals], []
            is_chosen = cells > settings.choice_cells[dimension]
        lattice = level.lattice(
            settings.knot_spacing[dimension] if is_finest else settings.coarse_knot_spacing
        )
        for guess, first in zip(guesses, starts, strict=True):
            offsets, fits = [guess.offset], []
            if guess.keeps_mass and model.may_hide_offset and rivals:
                twin = rivals[-(len(guesses) // 2)]  # the same start with free mass
                offsets = sorted({0.0, hidden_offset(level, twin.guess, twin.misfit.brightness.weight)})
            start = lattice.refitted(guess.coefficients, guess.lattice)
            for offset in offsets:
                problem = SplineProblem(
                    level, replace(guess, lattice=lattice, offset=offset), model, is_finest
                )
                for count, last in enumerate(descend(problem, start, is_folded), 1):
                    done[number] += 1
                    is_last = is_finest and (last.converged or last.stalled or count == model.max_iterations)
                    yield SplineLevelIteration(
                        number, done[number], (level.reference, level.template), last, is_last
                    )
                fits.append(Rival(last.guess, problem.misfit, level, first))
            refuted = misfit_ratio(fits[-1], fits[0], settings) > settings.offset_misfit
            rivals.append(fits[0] if refuted else fits[-1])
