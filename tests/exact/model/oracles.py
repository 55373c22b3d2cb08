"""The model in plain NumPy and SciPy, and the grids and fields that the tests try it on."""

from functools import reduce
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_massreg.core.boundary import BOUNDARIES, SLIDING
from napari_massreg.core.grid import Grid
from napari_massreg.exact.model import stencil

GRIDS = [
    Grid((6, 6), (1.0, 1.0)),
    Grid((7, 13), (2.0, 0.7)),
    Grid((11, 5), (0.5, 1.0), SLIDING),
    Grid((5, 4, 3), (1.0, 0.6, 2.0)),
    Grid((3, 5, 4), (1.5, 1.0, 1.0), SLIDING),
]


def label(grid):
    return "x".join(map(str, grid.shape)) + ("-sliding" if grid.boundary.slides else "")


on_each_grid = pytest.mark.parametrize("grid", GRIDS, ids=label)
quickly = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**16)


@st.composite
def grids(draw):
    ndim = draw(st.sampled_from([2, 3]))
    shape = draw(st.tuples(*[st.integers(2, 12 if ndim == 2 else 5)] * ndim))
    return Grid(
        shape, draw(st.tuples(*[st.floats(0.4, 2.5)] * ndim)), draw(st.sampled_from([*BOUNDARIES.values()]))
    )


def assert_close(actual, expected, share):
    """Equal up to a share of the largest expected entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())


def orders(errors):
    """The orders of convergence shown by errors at successively halved steps."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def random_displacement(grid, size=1.0, seed=0):
    return np.random.default_rng(seed).uniform(-size, size, grid.is_unknown.shape) * grid.is_unknown


def random_cells(grid, low=-1.0, high=1.0, seed=1):
    return grid.from_cells(np.random.default_rng(seed).uniform(low, high, grid.shape))


def sampled(grid, *components):
    """A displacement from functions on the unit box, whose values are fractions of the box's sides."""
    u = grid.zeros(grid.ndim)
    for k, function in enumerate(components):
        axes = [(np.arange(1, n) if j == k else np.arange(n) + 0.5) / n for j, n in enumerate(grid.shape)]
        grid.inner_faces(u, k)[...] = grid.shape[k] * function(*np.meshgrid(*axes, indexing="ij"))
    return u


def wave(*x):
    """Vanishes on every wall, and continues as minus its reflection."""
    return reduce(np.multiply, [np.sin(np.pi * along) for along in x])


def dense(grid, function):
    """The matrix of a linear function of the displacement, with a column for each unknown."""
    columns = []
    for index in np.flatnonzero(grid.is_unknown):
        u = grid.zeros(grid.ndim)
        u.flat[index] = 1
        columns.append(np.ravel(function(u)))
    return np.transpose(columns)


def with_ghosts(grid, u, k):
    """Component k on all of its faces, and one layer beyond the walls of the other axes."""
    values = grid.faces(u, k)
    for axis in set(range(grid.ndim)) - {k}:
        ghosts = [(1 if grid.boundary.slides else -1) * values.take([end], axis) for end in (0, -1)]
        values = np.concatenate([ghosts[0], values, ghosts[1]], axis)
    return values


def displacement_at(grid, u, points):
    """Linear interpolation of the staggered values; points have shape (d, ...), cell centres are integers."""
    return np.array(
        [
            ndimage.map_coordinates(
                with_ghosts(grid, u, k), [x + (0.5 if j == k else 1) for j, x in enumerate(points)], order=1
            )
            for k in range(grid.ndim)
        ]
    )


def simplex_volumes(grid, u):
    """Deformed over undeformed volume of every simplex, from its vertices: (simplices, *shape)."""
    ndim, ratios = grid.ndim, []
    for signs, order in product(product((-0.5, 0.5), repeat=ndim), permutations(range(ndim))):
        path = np.cumsum([np.zeros(ndim), *np.diag(signs)[list(order)]], axis=0)
        vertices = np.moveaxis(np.indices(grid.shape), 0, -1)[..., None, :] + path
        moved = vertices + np.moveaxis(displacement_at(grid, u, np.moveaxis(vertices, -1, 0)), 0, -1)
        ratios.append(np.linalg.det(np.diff(moved, axis=-2)) / np.linalg.det(np.diff(path, axis=0)))
    return np.array(ratios)


def row_products(grid, rows, cells, u):
    """Stencil rows times a displacement, ghost values included."""
    at = np.array(np.unravel_index(cells, grid.padded))
    total = np.zeros(len(cells))
    for k, steps in enumerate(stencil.entries(grid.ndim)):
        values = with_ghosts(grid, u, k)
        for s, step in enumerate(steps):
            total += rows[k, s] * values[tuple(at + (step - np.eye(grid.ndim, dtype=int)[k])[:, None])]
    return total


def divergence(grid, u):
    return sum(np.diff(grid.faces(u, k), axis=k) for k in range(grid.ndim))


def elastic_energy(grid, material, u):
    """½ Σ |curl u|² + (2 + λ)·(div u)² + ℓ²·|Δu|², in physical lengths; nodes on a wall count half."""
    h, ndim = grid.spacing, grid.ndim
    physical = [h[k] * with_ghosts(grid, u, k) for k in range(ndim)]

    def trimmed(values, axes):
        return values[tuple(slice(1, -1) if axis in axes else slice(None) for axis in range(ndim))]

    total = (2 + material.lam) * np.square(divergence(grid, u)).sum()
    for k in range(ndim):
        for j in range(k):
            curl = np.diff(physical[k], axis=j) / h[j] - np.diff(physical[j], axis=k) / h[k]
            curl = trimmed(curl, set(range(ndim)) - {j, k})
            total += np.trapezoid(np.trapezoid(curl**2, axis=k), axis=j).sum()
        laplacian = sum(
            trimmed(np.diff(physical[k], 2, axis=j), set(range(ndim)) - {j}) / h[j] ** 2 for j in range(ndim)
        )
        total += material.curvature**2 * np.square(laplacian).sum()
    return total / 2
