"""Linear systems of one SQP iteration, and their solution by dense algebra."""

import numpy as np
from scipy import ndimage

from exact.model import oracles
from napari_massreg.exact.linear.system import KKTSystem
from napari_massreg.exact.model.constraint import MassConstraint
from napari_massreg.exact.model.folds import FoldPenalty
from napari_massreg.exact.model.material import StiffnessMatrix


def linearised(grid, material, epsilon=1e-3, *, uniform=False, feasibility=False):
    """Two smooth random images at a displacement that leaves some simplices thin, with some cells damped."""
    images = np.random.default_rng(3).random((2, *grid.shape))
    constraint = MassConstraint(grid, *(ndimage.gaussian_filter(image, 1) for image in images))
    u = oracles.random_displacement(grid, 0.6)
    value = constraint.evaluate(u)
    thin = FoldPenalty(grid.from_cells(0.3), grid.from_cells(1.0)).at(value.cells).jacobian
    return KKTSystem(
        grid=grid,
        material=material,
        jacobian=constraint.jacobian(value),
        weights=constraint.weights,
        penalty_jacobian=thin,
        epsilon=epsilon * (np.ones(grid.size) if uniform else oracles.random_cells(grid, 0.2, 1, seed=6)),
        force=oracles.random_displacement(grid, 0.0 if feasibility else 1.0, seed=7),
        residual=value.residual,
    )


def dense_rows(grid, rows, cells):
    return oracles.dense(grid, lambda u: oracles.row_products(grid, rows, cells, u))


def dense_jacobian(system):
    grid = system.grid
    return dense_rows(grid, system.jacobian.rows[..., grid.is_cell], np.flatnonzero(grid.is_cell))


def dense_elasticity(grid, material):
    elasticity = StiffnessMatrix(grid, material)

    def force(u):
        out = np.zeros_like(u)
        elasticity.apply(u, out)
        return out[grid.is_unknown]

    return oracles.dense(grid, force)


def dense_local_terms(system):
    grid = system.grid
    thin = dense_rows(grid, system.penalty_jacobian.rows, system.penalty_jacobian.cells)
    return thin.T @ thin


def dense_kkt(system):
    """The matrix and the right-hand side."""
    grid, is_cell = system.grid, system.grid.is_cell
    projected = (np.eye(grid.cell_count) - system.weights[is_cell, None]) @ dense_jacobian(system)
    hessian = dense_elasticity(grid, system.material) + dense_local_terms(system)
    matrix = np.block([[hessian, projected.T], [projected, -np.diag(system.epsilon[is_cell])]])
    return matrix, np.concatenate([system.force[grid.is_unknown], -system.residual[is_cell]])


def as_vector(grid, direction):
    return np.concatenate([direction.u[grid.is_unknown], direction.multiplier[grid.is_cell]])
