"""Solve from coarse to fine. Rival starts, and kept and free mass, run side by side while that is cheap."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .agreement import agreement
from .descent import SplineIteration, descend
from .guess import Guess
from .level import Level, Pyramid
from .misfit import Misfit
from .problem import SplineModel, SplineProblem
from .settings import SplineSettings

_CLEARLY_BETTER = 1.1  # a later start must agree this much better than an earlier one


@dataclass(frozen=True)
class SplineLevelIteration:
    level: int
    number: int
    images: tuple[np.ndarray, np.ndarray]
    iteration: SplineIteration
    is_last: bool


@dataclass(frozen=True)
class _Rival:
    guess: Guess
    misfit: Misfit


def solve(
    pyramid: Pyramid, guesses: list[Guess], model: SplineModel, is_folded: Callable[[Guess], bool]
) -> Iterator[SplineLevelIteration]:
    """Yield every iteration. ``guesses`` come in the order of preference."""
    settings, dimension = model.settings, pyramid.grids[0].ndim - 2
    numbers = list(reversed(range(len(pyramid.grids))))
    if numbers == [0] or pyramid.grids[0].cell_count <= settings.choice_cells[dimension]:
        numbers.append(0)  # a small image's coarser levels show too little to choose between rivals
    rivals: list[_Rival] = []
    unfitted: Guess | None = guesses[0]
    done: Counter[int] = Counter()
    for stage, number in enumerate(numbers, 1):
        level, is_finest = pyramid.level(number), stage == len(numbers)
        cells = np.inf if is_finest else level.grid.cell_count
        if rivals:
            if cells > settings.start_cells[dimension]:
                rivals = _best_starts(level, rivals)
            if cells > settings.choice_cells[dimension] and len(rivals) == 2:
                rivals = [_kept_or_free(level, rivals[0], rivals[1], settings)]
            guesses, rivals = [rival.guess for rival in rivals], []
            if unfitted and cells > settings.choice_cells[dimension]:
                # Shading is all that a faint image's coarse levels show, and it may have led them astray.
                if agreement(level, unfitted)[0] > agreement(level, guesses[0])[0] + settings.astray:
                    guesses = [unfitted]
                unfitted = None
        lattice = level.lattice(
            settings.knot_spacing[dimension] if is_finest else settings.coarse_knot_spacing
        )
        for guess in guesses:
            start = lattice.refitted(guess.coefficients, guess.lattice)
            problem = SplineProblem(level, replace(guess, lattice=lattice), model, is_finest)
            for count, last in enumerate(descend(problem, start, is_folded), 1):
                done[number] += 1
                is_last = is_finest and (last.converged or last.stalled or count == model.max_iterations)
                yield SplineLevelIteration(
                    number, done[number], (level.reference, level.template), last, is_last
                )
            rivals.append(_Rival(last.guess, problem.misfit))


def _best_starts(level: Level, rivals: list[_Rival]) -> list[_Rival]:
    """One for free mass, then one for kept mass, as far as there are any."""
    found = []
    for keeps_mass in (False, True):
        alike = [rival for rival in rivals if rival.guess.keeps_mass == keeps_mass]
        if len(alike) > 1:
            measures = np.array([agreement(level, rival.guess) for rival in alike])
            scores = measures[:, 0].clip(0) * measures[:, 1] ** 0.25
            alike = [alike[np.argmax(_CLEARLY_BETTER * scores >= scores.max())]]
        found += alike
    return found


def _kept_or_free(level: Level, free: _Rival, kept: _Rival, settings: SplineSettings) -> _Rival:
    """Mass is kept if one gain fits nearly as well as many, and the next level's detail bears it out.

    Compression can imitate any change of brightness, but it then moves the detail to the wrong place.
    """
    floor = settings.variance_floor * free.misfit.variance
    ratios = np.log((kept.misfit.local_variance + floor) / (free.misfit.local_variance + floor))
    misfit = np.exp(np.average(ratios, weights=free.misfit.texture))
    if misfit > settings.kept_misfit:
        return free
    own, other = (agreement(level, rival.guess)[0] for rival in (kept, free))
    allowed = min(settings.kept_disagreement * (1 - other), settings.kept_agreement * other)
    return kept if other - own <= (2 if misfit < settings.clear_misfit else 1) * allowed else free
