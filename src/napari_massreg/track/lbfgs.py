"""Limited-memory BFGS: algorithm 7.4 of Nocedal and Wright (2006), "Numerical optimization"."""

from collections import deque
from collections.abc import Callable

import numpy as np

_MEMORY = 8


class Lbfgs:
    """Directions of descent, from a ``first_inverse`` of the Hessian that is applied once for each step."""

    def __init__(self, first_inverse: Callable[[np.ndarray], np.ndarray], gradient: np.ndarray) -> None:
        self._first_inverse, self._gradient, self._solved = first_inverse, gradient, first_inverse(gradient)
        self._pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def update(self, step: np.ndarray, gradient: np.ndarray) -> None:
        solved, change = self._first_inverse(gradient), gradient - self._gradient
        if np.vdot(step, change) > 0:
            self._pairs.append((step, change, solved - self._solved))
        self._gradient, self._solved = gradient, solved

    def direction(self) -> np.ndarray:
        rest, direction, shares = self._gradient.copy(), self._solved.copy(), []
        for step, change, solved in reversed(self._pairs):
            shares.append(np.vdot(step, rest) / (np.vdot(step, change)))
            rest -= shares[-1] * change
            direction -= shares[-1] * solved
        if self._pairs:
            step, change, solved = self._pairs[-1]
            direction *= np.vdot(step, change) / np.vdot(change, solved)
        for (step, change, _), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - np.vdot(change, direction) / (np.vdot(step, change))) * step
        return -direction
