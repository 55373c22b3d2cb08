"""The map as one level hands it to the next."""

from dataclasses import dataclass

import numpy as np

from ..core.lattice import Lattice


@dataclass(frozen=True)
class Estimate:
    """The map φ(x) = motion·(x + u(x)), where x runs from the centre of the image's box."""

    lattice: Lattice
    coefficients: np.ndarray  # of u, of shape (d, *lattice.shape)
    motion: np.ndarray  # a homogeneous matrix; this part of the map costs no energy
    precision: np.ndarray | None = None  # the regulariser's β over the noise's variance, once it is fitted
    is_supple: bool = False  # a start whose first fit has the least β, whatever the evidence says
    trusted: np.ndarray | None = None  # True for each pair of landmarks that the coarse levels follow
    is_rematched: bool = False  # bent to lost patches, so the next fit must start loose enough to hold them
    firmness: np.ndarray | None = None  # the regulariser's weight at each knot, if objects move separately

    def moved(self, positions: np.ndarray) -> np.ndarray:
        """Apply ``motion`` to positions of shape (d, ...)."""
        shift = self.motion[:-1, -1].reshape(-1, *[1] * (positions.ndim - 1))
        return np.tensordot(self.motion[:-1, :-1], positions, 1) + shift

    def needed(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The u that takes ``points`` to ``targets``. All three have the shape (n, d)."""
        back = np.linalg.inv(self.motion)
        return targets @ back[:-1, :-1].T + back[:-1, -1] - points
