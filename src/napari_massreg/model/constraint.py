"""Mass preservation, c(u) = V·ρ_T(φ) − s·ρ_R, and its Jacobian.

The sum of V·ρ_T(φ) is the template's mass whatever u is, up to quadrature error, so one equation is
redundant. The mass factor s = ΣV·ρ_T(φ) / Σρ_R removes it: c and its Jacobian are projected by
Π = I − ρ_R·1ᵀ / Σρ_R.
"""

from dataclasses import dataclass

import numpy as np

from . import cells, stencil
from .grid import Grid
from .spline import SplineImage


@dataclass(frozen=True)
class Match:
    """How one displacement carries the template onto the reference."""

    u: np.ndarray
    volume: np.ndarray
    smallest: np.ndarray  # each cell's smallest simplex; a fold where it is not positive
    template: np.ndarray
    template_gradient: np.ndarray
    mass_factor: float
    mismatch: np.ndarray  # c


class MassConstraint:
    def __init__(self, grid: Grid, reference: np.ndarray, template: np.ndarray) -> None:
        self.grid = grid
        self.reference = grid.from_cells(reference)
        self.share = self.reference / self.reference.sum()
        self._template = SplineImage(grid, template)

    def evaluate(self, u: np.ndarray) -> Match:
        volume, smallest = cells.volumes(self.grid, u)
        template, gradient = self._template.at_displaced_centres(u)
        mismatch = volume * template
        mass_factor = float(mismatch.sum() / self.reference.sum())
        mismatch -= mass_factor * self.reference
        return Match(u, volume, smallest, template, gradient, mass_factor, mismatch)

    def jacobian(self, match: Match, out: np.ndarray | None = None) -> stencil.CellOperator:
        """B, the derivative of V·ρ_T(φ), before projection. ``out`` may be an earlier Jacobian's rows."""
        grid = self.grid
        rows = grid.zeros(*stencil.entries(grid.ndim).shape[:2], dtype=np.float32) if out is None else out
        cells.scaled_volume_derivative(grid, match.u, match.template, rows)
        half_volume = (0.5 * match.volume).astype(np.float32)
        for component, faces in enumerate(stencil.own_faces(grid.ndim)):
            advection = half_volume * match.template_gradient[component]
            for face in faces:
                rows[component, face] += advection
        stencil.eliminate_ghosts(grid, rows)
        return stencil.CellOperator(grid, rows)
