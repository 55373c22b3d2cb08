"""The Schur complement on smooth multipliers: the cost of carrying mass far through a textured image.

Sliding texture past the reference's must be paid for by local strain, so texture drags on smooth motion as a
porous medium drags on a fluid. The Schur complement then acts on a smooth multiplier as Darcy's operator
−div(K·grad), which no diagonal can stand in for: its inverse grows with the square of the image's width.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from ...core.grid import Grid
from ...core.pyramid import average_image
from ..model.material import Material
from ..settings import DEFAULTS, SolverSettings
from ..transfer import TensorProduct, interpolation
from .cholesky import Cholesky

_LEAST_DRAG, _LEAK = 1e-7, 1e-7  # keep the matrix regular where there is no texture


class CoarseSchurCorrection:
    """The inverse of Darcy's operator on a coarse grid, for single-precision fields of the fine one."""

    def __init__(
        self, grid: Grid, density: np.ndarray, material: Material, settings: SolverSettings = DEFAULTS
    ) -> None:
        self._size = grid.size
        self._weight, halvings = settings.schur_weight, range(settings.schur_coarsenings)
        self._coarse = coarse = reduce(lambda each, _: each.coarsened(least=2), halvings, grid)
        factors = [interpolation(m, n, False, 1.0) for m, n in zip(coarse.shape, grid.shape, strict=True)]
        self._prolong, self._restrict = TensorProduct(factors), TensorProduct([each.T for each in factors])
        slopes = np.square(np.gradient(density))
        compliance = (density**2 + slopes.sum(axis=0) / 8 + 1e-8) / (2 * material.stiffness(grid))
        carried = average_image(density, grid, coarse) ** 2 + 1e-8
        number = np.arange(coarse.cell_count).reshape(coarse.shape)
        entries = [(_LEAK * average_image(compliance, grid, coarse).ravel(), number.ravel(), number.ravel())]
        for axis, slope in enumerate(slopes):
            resistance = (
                average_image(slope / compliance, grid, coarse) + _LEAST_DRAG
            ).ravel() / carried.ravel()
            lower, upper = (np.delete(number, end, axis).ravel() for end in (-1, 0))
            conductance = (
                2 * (coarse.shape[axis] / grid.shape[axis]) ** 2 / (resistance[lower] + resistance[upper])
            )
            entries += [
                (conductance, lower, lower),
                (conductance, upper, upper),
                (-conductance, lower, upper),
                (-conductance, upper, lower),
            ]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((values * (grid.cell_count / coarse.cell_count), (rows, columns)))
        self._factor = Cholesky(matrix)

    def add_penalty_gradient(self, residual: np.ndarray, out: np.ndarray) -> None:
        if self._weight:
            self.add(residual, self._weight, out)

    def add(self, residual: np.ndarray, weight: float, out: np.ndarray) -> None:
        field = self._coarse.zeros(dtype=np.float32)
        self._restrict.add(residual[: self._size], field)
        cells = self._coarse.cells(field)
        # Rounding leaves a total, which the nearly singular operator would blow up.
        values = cells.astype(float).ravel()
        pressure = self._factor.solve(values - values.sum() / values.size)
        cells[...] = weight * (pressure - pressure.sum() / values.size).reshape(cells.shape)
        self._prolong.add(field, out[: self._size])
