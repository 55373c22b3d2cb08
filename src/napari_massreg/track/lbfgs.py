"""Limited-memory BFGS from a given inverse Hessian (Nocedal and Wright, algorithm 7.4)."""

from collections import deque
from collections.abc import Callable

import numpy as np

_MEMORY = 8
_SCALES = (0.2, 5.0)  # how far the first inverse Hessian may be corrected as a whole


class Lbfgs:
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
            direction *= np.clip(np.vdot(step, change) / (np.vdot(change, solved)), *_SCALES)
        for (step, change, _), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - np.vdot(change, direction) / (np.vdot(step, change))) * step
        return -direction
