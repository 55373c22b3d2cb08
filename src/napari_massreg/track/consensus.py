"""Find the pairs of landmarks that agree with one smooth motion."""

import numpy as np
from scipy.spatial.distance import cdist

from .global_motion import fitted_motion

LEAST_PAIRS = 4  # three cannot outvote one another
_MOST_WRONG = 0.4  # share of the pairs
_NUGGET = 0.02  # a click's variance over the motion's
_AGREEING, _ALWAYS_AGREEING = 4.0, 4.0  # times the core's median miss; pixels


def consensus(points: np.ndarray, targets: np.ndarray, length: float) -> np.ndarray:
    """True for each pair that the others predict well. Both arrays are (n, d).

    The motion is a rigid one plus a Gaussian process that varies over ``length``. The pairs that the others
    predict worst are left out in turn, and the core that remains then judges them.
    """
    count = len(points)
    core = np.ones(count, bool)
    if count < LEAST_PAIRS:
        return core
    covariance = 1 / np.hypot(1, cdist(points, points) / length) + 1 + _NUGGET * np.eye(count)
    while True:
        motion = fitted_motion("rigid", points[core], targets[core])
        left = targets - points @ motion[:-1, :-1].T - motion[:-1, -1]
        precision = np.linalg.inv(covariance[np.ix_(core, core)])
        weights = precision @ left[core]
        # Each pair's miss if it is left out: Rasmussen and Williams (2006), "Gaussian Processes", eq. 5.12.
        misses = np.linalg.norm(weights, axis=1) / np.diag(precision)
        if core.sum() < LEAST_PAIRS or count - core.sum() >= int(_MOST_WRONG * count):
            break
        surprise = misses * np.sqrt(np.diag(precision))
        core[np.flatnonzero(core)[np.argsort(-surprise)[: count // 25 + 1]]] = False
    missed = np.linalg.norm(left - covariance[:, core] @ weights, axis=1)
    return core | (missed <= max(_AGREEING * np.median(misses), _ALWAYS_AGREEING))
