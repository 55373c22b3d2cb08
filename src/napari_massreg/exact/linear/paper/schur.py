"""The least-squares commutator: an approximate inverse of S = ε + ΠB·A⁻¹·(ΠB)ᵀ.

For ε = 0 and Π = I, eq. (22) takes S⁻¹ ≈ (BBᵀ)⁻¹·BABᵀ·(BBᵀ)⁻¹. The stabilisation fits that pattern as more
columns of B: on gradients A acts as N = −(2 + λ)·Δ, and ε = √ε·N^½·N⁻¹·N^½·√ε. So BBᵀ gains √ε·N·√ε and
BABᵀ gains √ε·N²·√ε, which leaves the formula exact wherever B commutes with A.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....core.grid import Grid
from ...model.material import Material
from .. import assembly
from .matrices import ProjectedJacobian, cell_laplacian

_SHIFT = 1e-9  # BBᵀ is singular on constants for a uniform template


class Commutator:
    """The part that stays the same over all systems of one grid."""

    def __init__(self, grid: Grid, material: Material) -> None:
        self.elasticity = assembly.stiffness(grid, material)
        self.on_gradients = (2 + material.lam) * cell_laplacian(grid)
        self.inverse_metric = sparse.diags_array(1 / assembly.metric(grid))


class SchurInverse:
    def __init__(self, commutator: Commutator, jacobian: ProjectedJacobian, epsilon: np.ndarray) -> None:
        self._elasticity, self._weights = commutator.elasticity, jacobian.weights
        self._epsilon = epsilon
        root = sparse.diags_array(np.sqrt(epsilon))
        self._forces = (commutator.inverse_metric @ jacobian.unprojected.T).tocsr()
        self._pressures = commutator.on_gradients @ root
        gram = jacobian.unprojected @ self._forces + root @ self._pressures
        gram += sparse.diags_array(_SHIFT * gram.diagonal())
        self._factors = splu(
            gram.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self._solved_weights = self._factors.solve(self._weights)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        # Πᵀ·1 = 0 makes S·1 = ε, so the constant is solved for exactly and the commutator gets the rest.
        total = self._epsilon.sum()
        constant = residual.sum() / total
        y = self._solve_gram(residual - constant * self._epsilon)
        y = self._forces.T @ (self._elasticity @ (self._forces @ y)) + self._pressures.T @ (
            self._pressures @ y
        )
        y = self._solve_gram(y)
        return y + (constant - self._epsilon @ y / total)

    def _solve_gram(self, rhs: np.ndarray) -> np.ndarray:
        """Invert Π·Gram·Πᵀ: find the y with weights·y = 0 that fits up to a multiple of weights."""
        y = self._factors.solve(rhs)
        return y - self._solved_weights * (self._weights @ y / (self._weights @ self._solved_weights))
