"""An objective whose descent keeps to rigid motions."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from ..core.lattice import Lattice
from .objective import Objective


def modes(lattice: Lattice, freedom: str) -> np.ndarray:
    """The coefficients of each motion that is allowed, of shape (count, d, *knots). Turns are linearised."""
    unit, knots = np.eye(lattice.ndim), lattice.knots()
    shifts = [np.multiply.outer(each, np.ones(lattice.shape)) for each in unit]
    turns = [np.tensordot(np.outer(a, b) - np.outer(b, a), knots, 1) for a, b in combinations(unit, 2)]
    allowed = {"none": [], "shift": shifts, "rigid": shifts + turns}[freedom]
    return np.reshape(allowed, (-1, *knots.shape))


class RigidObjective(Objective):
    """Its inverse Hessian is M·(MᵀHM)⁻¹·Mᵀ, with the ``modes`` M, so that every step lies in their span."""

    def __init__(self, *arguments: Any, freedom: str) -> None:
        super().__init__(*arguments)
        self.modes = modes(self.warper.estimate.lattice, freedom)

    def _inverse_hessian(self) -> Callable[[np.ndarray], np.ndarray]:
        ndim = self.modes.shape[1]
        flat = self.modes.reshape(len(self.modes), ndim, self.blocks[0, 0].size)
        blocks = self.blocks[:ndim, :ndim].reshape(ndim, ndim, -1)
        inverse = np.linalg.pinv(np.einsum("iak,abk,jbk->ij", flat, blocks, flat))
        return lambda force: np.tensordot(inverse @ np.tensordot(self.modes, force, ndim + 1), self.modes, 1)
