"""Minimise the objective on one level, in rounds of L-BFGS between which its weights are refitted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from .estimate import Estimate
from .lbfgs import Lbfgs
from .objective import Iterate, Objective

_ARMIJO = 1e-4
_MOST_TRIALS = 10
_LONGEST_STEP = 2.0  # in the level's pixels; a linearisation holds no further
_STILL = 0.1  # times the tolerance, in pixels: where images are free of noise, such a step is as good as none
_ROUNDING = 1e-7  # pixels; the template is held in single precision
_LEAST_ROUNDS = 2  # the first has only a guess of the regulariser's weights
_UNFOLDINGS = 8  # further rounds, each with a stiffer penalty


@dataclass(frozen=True)
class Iteration:
    """The outcome of one step. It holds no image, so it is cheap to keep."""

    estimate: Estimate
    step_length: float
    channel: int  # the one that tells most; the next two figures are its own
    residual: float
    mass_factor: float
    strain_energy: float
    folded_nodes: int
    regularisation: float  # αμ/2
    curvature: float
    converged: bool
    stalled: bool


def minimise(objective: Objective, is_folded: Callable[[Estimate], bool]) -> Iterator[Iteration]:
    """Descend from the estimate of the objective's warper. Only the last iteration is converged or stalled.

    Rounds go on while the regulariser still loosens, and then while ``is_folded`` finds a fold in the map as
    it will be delivered. All but the finest level's last rounds are cut short.
    """
    problem, settings = objective.problem, objective.problem.settings
    spline = objective.warper(problem.border.completed(objective.warper.estimate.coefficients.copy()))
    folded, iterations = False, 0
    for number in count(1):
        objective.refit(spline, folded)
        loosens = objective.regularisation.loosened > settings.loosened
        is_last = number >= (settings.most_rounds if loosens else _LEAST_ROUNDS)
        is_strict = is_last and objective.is_finest
        iterate = objective(spline)
        lbfgs = Lbfgs(objective.inverse_hessian, iterate.gradient)
        step = lbfgs.direction()
        for in_round in count(1):
            del spline  # on a volume, each iterate holds several images
            iterate, length = _line_search(objective, iterate, step)
            spline, iterations = iterate.spline, iterations + 1
            if length:
                lbfgs.update(length * step, iterate.gradient)
                step = lbfgs.direction()
            stationary = _is_stationary(objective, iterate, step, is_strict)
            ends_round = stationary or not length or (in_round >= settings.round_iterations and not is_strict)
            finished = is_last and ends_round
            if finished and is_strict and problem.prevent_folds:
                folded = spline.jacobian.min() <= 0 or is_folded(objective.estimate(spline.coefficients))
                finished = not folded or number >= settings.most_rounds + _UNFOLDINGS
            converged = finished and stationary and not folded
            yield _iteration(objective, iterate, length, converged, finished and not converged)
            if finished or iterations >= problem.max_iterations:
                return
            if ends_round:
                break
        del iterate


def _is_stationary(objective: Objective, iterate: Iterate, step: np.ndarray, is_strict: bool) -> bool:
    """Whether the next step is small beside what the noise leaves uncertain.

    A draw from the posterior has a Newton decrement of σ² for each coefficient that the images determine.
    """
    settings, tolerance = objective.problem.settings, objective.problem.tolerance
    share = settings.stationarity * tolerance if is_strict else settings.coarse_stationarity
    decrement = -float(np.vdot(step, iterate.gradient))
    uncertain = objective.noise * objective.regularisation.determined
    return bool(decrement <= share * uncertain or abs(step).max() <= _STILL * tolerance)


def _line_search(objective: Objective, start: Iterate, step: np.ndarray) -> tuple[Iterate, float]:
    """Armijo backtracking with quadratic interpolation. The length is 0 if no step passes."""
    slope, sizes = float(np.vdot(step, start.gradient)), abs(step).ravel()
    largest = np.partition(sizes, -1 - sizes.size // 100)[-1 - sizes.size // 100]  # corners may go further
    length = min(1.0, _LONGEST_STEP * objective.warper.level.pixel / float(largest + 1e-300))
    for _ in range(_MOST_TRIALS if slope < 0 and sizes.max() > _ROUNDING else 0):
        coefficients = objective.problem.border.completed(start.spline.coefficients + length * step)
        trial = objective(objective.warper(coefficients))
        if trial.value <= start.value + _ARMIJO * length * slope:
            return trial, length
        excess = trial.value - start.value - slope * length
        length *= float(np.clip(-slope * length / (2 * excess), 0.1, 0.5)) if np.isfinite(excess) else 0.1
        del trial
    return start, 0.0


def _iteration(
    objective: Objective, iterate: Iterate, length: float, converged: bool, stalled: bool
) -> Iteration:
    spline, regularisation = iterate.spline, objective.regularisation
    return Iteration(
        objective.estimate(spline.coefficients),
        length,
        objective.leader.channel,
        *objective.leader.largest_mismatch(spline.warps),
        regularisation.regulariser.strain_energy(spline.coefficients, objective.problem.lam),
        int(np.count_nonzero(spline.jacobian <= 0)),
        float(regularisation.strength),
        float(regularisation.curvature),
        converged,
        stalled,
    )
