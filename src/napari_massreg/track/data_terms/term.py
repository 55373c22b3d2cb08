"""What the objective asks of a data term."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np

from ..warp import Warp


@dataclass(frozen=True)
class Evaluation:
    """A term's value and its derivatives. Those of several windows, or terms, add up."""

    value: float = 0.0
    by_coefficients: np.ndarray | float = 0.0  # at a fixed V, of shape (d, *knots)
    by_jacobian: np.ndarray | float = 0.0  # by V at the nodes of `Jacobian`

    def plus(self, other: "Evaluation", weight: float = 1.0) -> "Evaluation":
        return Evaluation(
            self.value + weight * other.value,
            self.by_coefficients + weight * other.by_coefficients,
            self.by_jacobian + weight * other.by_jacobian,
        )


class DataTerm(Protocol):
    """A sum over pixels, which is taken in two passes over windows.

    The first pass gathers the few statistics that are global, such as a gain. The second gives each window's
    part of the value and the derivatives. No pass needs the pixels of two windows at once.
    """

    def gather(self, warp: Warp) -> np.ndarray:
        """The first pass: one window's part of the sums that `fit` needs."""

    def fit(self, sums: np.ndarray) -> Any:
        """The global statistics, from the sums of all windows."""

    def evaluate(self, warp: Warp, statistics: Any) -> Evaluation:
        """The second pass: one window's part of the value and the gradient."""

    def gauss_newton(self, warp: Warp, statistics: Any) -> np.ndarray:
        """One window's part of each knot's Gauss-Newton matrix for (u, div u): (d + 1, d + 1, *knots)."""


def total(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of the windows' parts."""
    return reduce(np.add, parts)


def first_pass(term: DataTerm, warps: Iterable[Warp]) -> Any:
    """A term's global statistics."""
    return term.fit(total(term.gather(warp) for warp in warps))
