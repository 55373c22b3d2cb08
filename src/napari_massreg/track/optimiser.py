"""Minimise on one level, in rounds of L-BFGS between which the weights and the smoothness are refitted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from .estimate import Guess
from .lbfgs import Lbfgs
from .objective import SplineIterate, SplineProblem

_ARMIJO = 1e-4
_MOST_TRIALS = 10
_STILL = 0.1  # times the tolerance, in pixels: where images are free of noise, such a step is as good as none


@dataclass(frozen=True)
class SplineIteration:
    """Far smaller than the solver's own state."""

    guess: Guess
    step_length: float
    residual: float
    mass_factor: float
    strain_energy: float
    folded_nodes: int
    regularisation: float
    curvature: float
    converged: bool
    stalled: bool


def descend(
    problem: SplineProblem, start: np.ndarray, is_folded: Callable[[Guess], bool]
) -> Iterator[SplineIteration]:
    """Only the last iteration may be converged or stalled. ``is_folded`` judges the map that is delivered."""
    model, settings = problem.model, problem.model.settings
    carried, folded, iterations = problem.carrier(model.border.completed(start)), False, 0
    for number in count(1):
        problem.refit(carried, folded)
        is_last = number >= _rounds_needed(problem)
        iterate = problem.at(carried)
        lbfgs = Lbfgs(problem.inverse_hessian, iterate.gradient)
        step = lbfgs.direction()
        for in_round in count(1):
            del carried  # on a volume, each iterate holds several images
            iterate, length = _line_search(problem, iterate, step)
            carried, iterations = iterate.carried, iterations + 1
            if length:
                lbfgs.update(length * step, iterate.gradient)
                step = lbfgs.direction()
            stationary = _is_stationary(problem, iterate, step, is_last and problem.is_finest)
            is_cut = in_round >= settings.round_iterations and not (is_last and problem.is_finest)
            ends_round = stationary or is_cut or not length
            finished = is_last and ends_round
            if finished and problem.is_finest and model.prevent_folds:
                folded = carried.volume.min() <= 0 or is_folded(problem.guess(carried.coefficients))
                finished = not folded or number >= settings.most_rounds + settings.unfoldings
            converged = finished and stationary and not folded
            yield _iteration(problem, iterate, length, converged, finished and not converged)
            if finished or iterations >= model.max_iterations:
                return
            if ends_round:
                break
        del iterate


def _rounds_needed(problem: SplineProblem) -> int:
    """More while the smoothness is still on its way."""
    settings = problem.model.settings
    if problem.loosened > settings.loosened:
        return settings.most_rounds
    return settings.rounds + (problem.is_finest and problem.loosened < 1 / settings.stiffened)


def _is_stationary(problem: SplineProblem, iterate: SplineIterate, step: np.ndarray, strict: bool) -> bool:
    """Whether the next step is small beside what the noise leaves uncertain."""
    model = problem.model
    share = model.settings.stationarity * model.tolerance if strict else model.settings.coarse_stationarity
    decrement = -float(np.vdot(step, iterate.gradient))
    return bool(
        decrement <= share * problem.noise * problem.determined or abs(step).max() <= _STILL * model.tolerance
    )


def _line_search(
    problem: SplineProblem, start: SplineIterate, step: np.ndarray
) -> tuple[SplineIterate, float]:
    """Armijo backtracking with quadratic interpolation. The length is 0 if no step passes."""
    slope, sizes = float(np.vdot(step, start.gradient)), abs(step).ravel()
    largest = np.partition(sizes, -1 - sizes.size // 100)[-1 - sizes.size // 100]  # corners may go further
    length = min(1.0, problem.model.settings.longest_step * problem.level.pixel / float(largest + 1e-300))
    for _ in range(_MOST_TRIALS if slope < 0 else 0):
        trial = problem.at(
            problem.carrier(problem.model.border.completed(start.carried.coefficients + length * step))
        )
        if trial.value <= start.value + _ARMIJO * length * slope:
            return trial, length
        excess = trial.value - start.value - slope * length
        length *= float(np.clip(-slope * length / (2 * excess), 0.1, 0.5)) if np.isfinite(excess) else 0.1
        del trial
    return start, 0.0


def _iteration(
    problem: SplineProblem, iterate: SplineIterate, length: float, converged: bool, stalled: bool
) -> SplineIteration:
    carried, seen = iterate.carried, problem.misfit.overlap
    totals = [
        float(np.vdot(image, problem.misfit.brightness.weight))
        for image in (carried.image, problem.level.reference)
    ]
    gain = totals[0] / totals[1] if totals[1] else 1.0
    residual = np.multiply(problem.level.reference, -gain)
    residual += carried.image
    residual *= seen
    return SplineIteration(
        problem.guess(carried.coefficients),
        length,
        float(max(residual.max(), -residual.min())),
        gain,
        problem.smoothness.strain_energy(carried.coefficients, problem.model.lam),
        int(np.count_nonzero(carried.volume <= 0)),
        float(problem.regularisation),
        float(problem.curvature),
        converged,
        stalled,
    )
