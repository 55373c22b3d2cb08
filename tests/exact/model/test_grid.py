import numpy as np
import pytest
from hypothesis import given

from exact.model import oracles
from exact.model.oracles import grids, on_each_grid, quickly, random_displacement
from napari_massreg.core.boundary import SLIDING
from napari_massreg.core.grid import Grid


@quickly
@given(grids())
def test_unknowns_are_the_inner_faces(grid):
    counts = [grid.cell_count // n * (n - 1) for n in grid.shape]
    assert grid.is_unknown.sum(axis=1).tolist() == counts
    for axis in range(grid.ndim):
        faces = np.moveaxis(grid.faces(grid.is_unknown, axis), axis, 0)
        assert len(faces) == grid.shape[axis] + 1
        assert faces[1:-1].all()
        assert not faces[[0, -1]].any()


@quickly
@given(grids())
def test_span_runs_from_the_first_cell_to_the_last(grid):
    cells = np.flatnonzero(grid.is_cell)
    assert grid.span == (cells[0], cells[-1] + 1)


@on_each_grid
def test_cells_round_trip_and_neighbours_are_a_stride_apart(grid):
    image = np.random.default_rng(0).random(grid.shape)
    field = grid.from_cells(image)
    np.testing.assert_array_equal(grid.cells(field), image)
    assert not field[~grid.is_cell].any()
    for axis, stride in enumerate(grid.strides):
        following = np.moveaxis(grid.cells(np.roll(field, -stride)), axis, 0)
        np.testing.assert_array_equal(following[:-1], np.moveaxis(image, axis, 0)[1:])


@on_each_grid
def test_padding_mirrors_the_tangential_components(grid):
    u = random_displacement(grid)
    mirrored = grid.with_mirrored_padding(u).reshape(grid.ndim, *grid.padded)
    for k in range(grid.ndim):
        np.testing.assert_array_equal(np.delete(mirrored[k], 0, axis=k), oracles.with_ghosts(grid, u, k))
    assert not u[~grid.is_unknown].any()


@on_each_grid
def test_centres_interpolate_the_faces(grid):
    u = random_displacement(grid)
    expected = oracles.displacement_at(grid, u, np.indices(grid.shape))
    oracles.assert_close(grid.cells(grid.at_centres(u)), expected, 1e-14)


@pytest.mark.parametrize(
    ("shape", "spacing", "expected"),
    [
        ((16, 16), (1, 1), (8, 8)),
        ((17, 31), (1, 1), (9, 16)),
        ((16, 16), (2, 1), (16, 8)),
        ((6, 64), (1, 3), (6, 32)),
        ((5, 6), (1, 1), (5, 6)),
        ((10, 20, 20), (3, 1, 1), (10, 10, 10)),
    ],
)
def test_coarsening_halves_the_finest_axes_of_the_same_box(shape, spacing, expected):
    coarse = Grid(shape, spacing, SLIDING).coarsened(4)
    assert coarse.shape == expected
    assert coarse.boundary.slides
    np.testing.assert_allclose(np.multiply(coarse.shape, coarse.spacing), np.multiply(shape, spacing))
