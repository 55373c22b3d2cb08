"""Mass preservation, c(u) = V·ρ_T(φ) − s·ρ_R, eq. (31), and its Jacobian, eq. (32).

The sum of V·ρ_T(φ) is the template's mass whatever u is, up to quadrature error, so one equation is
redundant. The mass factor s = ΣV·ρ_T(φ) / Σρ_R removes it: c and its Jacobian are projected by
Π = I − w·1ᵀ, with the weights w = ρ_R / Σρ_R.
"""

from dataclasses import dataclass

import numpy as np

from ...core.grid import Grid
from ...core.spline_image import SplineImage
from . import stencil
from .cells import DeformedCells


@dataclass(frozen=True)
class ConstraintValue:
    """How one displacement carries the template onto the reference."""

    cells: DeformedCells
    template: np.ndarray  # ρ_T(φ)
    template_gradient: np.ndarray
    mass_factor: float  # s
    residual: np.ndarray  # c


class MassConstraint:
    def __init__(self, grid: Grid, reference: np.ndarray, template: np.ndarray) -> None:
        self.grid = grid
        self.reference = grid.from_cells(reference)
        self._total = self.reference.sum()
        self.weights = self.reference / self._total
        self.template = SplineImage(grid, template)

    def evaluate(self, u: np.ndarray) -> ConstraintValue:
        cells = DeformedCells(self.grid, u)
        template, gradient = self.template.at_displaced_centres(u)
        residual = cells.volume * template
        mass_factor = float(residual.sum() / self._total)
        residual -= mass_factor * self.reference
        return ConstraintValue(cells, template, gradient, mass_factor, residual)

    def jacobian(self, value: ConstraintValue, out: np.ndarray | None = None) -> stencil.CellOperator:
        """B, the derivative of V·ρ_T(φ), before projection. ``out`` may be an earlier Jacobian's rows."""
        grid = self.grid
        rows = grid.zeros(*stencil.entries(grid.ndim).shape[:2], dtype=np.float32) if out is None else out
        value.cells.scaled_volume_derivative(value.template, rows)
        half_volume = (0.5 * value.cells.volume).astype(np.float32)
        for component, faces in enumerate(stencil.own_faces(grid.ndim)):
            advection = half_volume * value.template_gradient[component]
            for face in faces:
                rows[component, face] += advection
        stencil.eliminate_ghosts(grid, rows)
        return stencil.CellOperator(grid, rows)
