import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from exact.model import oracles
from exact.model.oracles import assert_close, grids, quickly, random_cells, random_displacement
from napari_massreg.core.boundary import FIXED, SLIDING
from napari_massreg.core.grid import Grid
from napari_massreg.core.pyramid import average_image
from napari_massreg.exact import transfer


@st.composite
def grid_pairs(draw):
    coarse = draw(grids())
    return coarse, coarse.resized(tuple(draw(st.integers(n, 2 * n)) for n in coarse.shape))


@quickly
@given(grid_pairs())
def test_displacement_is_interpolated_linearly_and_rescaled(pair):
    coarse, fine = pair
    u, ratio = random_displacement(coarse), np.divide(fine.shape, coarse.shape)
    resized = transfer.resize_displacement(u, coarse, fine)
    for k in range(fine.ndim):
        faces = np.indices(fine.faces(resized, k).shape)
        points = [(x + (j != k) / 2) / ratio[j] - 0.5 for j, x in enumerate(faces)]
        expected = ratio[k] * oracles.displacement_at(coarse, u, points)[k]
        assert_close(fine.faces(resized, k), expected, 1e-12)
    assert not resized[~fine.is_unknown].any()


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("boundary", [FIXED, SLIDING], ids=str)
def test_prolongation_has_its_order_up_to_the_walls(order, boundary):
    def field(y, x):
        return np.sin(np.pi * y) * (np.cos if boundary.slides else np.sin)(np.pi * x)

    errors = []
    for n in (16, 32, 64):
        coarse, fine = (Grid(shape, (1.0, 1.0), boundary) for shape in [(n, n), (2 * n, 2 * n - 1)])
        resized = transfer.resize_displacement(oracles.sampled(coarse, field), coarse, fine, order)
        errors.append(abs(resized - oracles.sampled(fine, field)).max() / (2 * n))
    assert oracles.orders(errors) == pytest.approx(order, abs=0.1)
    assert errors[-1] < (np.pi / 64) ** order


@quickly
@given(grid_pairs())
def test_the_solenoidal_prolongation_only_interpolates_the_divergence(pair):
    coarse, fine = pair
    u = random_displacement(coarse)
    factors = [transfer.solenoidal_prolongation_factors(coarse, fine, k) for k in range(fine.ndim)]
    prolonged = np.stack([transfer.kronecker(each) @ u[k] for k, each in enumerate(factors)])
    of_cells = transfer.kronecker([factors[1][0], *factors[0][1:]])
    expected = fine.cells(of_cells @ coarse.from_cells(oracles.divergence(coarse, u)))
    assert_close(oracles.divergence(fine, prolonged), expected, 1e-12)
    assert_close(fine.cells(of_cells @ coarse.from_cells(1.0)), np.ones(fine.shape), 1e-12)


@quickly
@given(grid_pairs())
def test_cells_are_interpolated_as_scipy_zooms(pair):
    coarse, fine = pair
    field, ratio = random_cells(coarse), np.divide(fine.shape, coarse.shape)
    expected = ndimage.zoom(coarse.cells(field), ratio, order=1, mode="nearest", grid_mode=True)
    assert_close(transfer.interpolate_cells(field, coarse, fine), fine.from_cells(expected), 1e-12)


@quickly
@given(grid_pairs())
def test_images_are_averaged_by_overlap(pair):
    coarse, fine = pair
    image = expected = fine.cells(random_cells(fine))
    for axis, (m, n) in enumerate(zip(coarse.shape, fine.shape, strict=True)):
        expected = np.add.reduceat(np.repeat(expected, m, axis), n * np.arange(m), axis) / n
    assert_close(average_image(image, fine, coarse), expected, 1e-12)


@quickly
@given(grid_pairs(), st.booleans())
def test_tensor_product_adds_the_kronecker_product(pair, transposed):
    factors = [factor.T if transposed else factor for factor in transfer.prolongation_factors(*pair, 0)]
    matrix = transfer.kronecker(factors)
    source = np.random.default_rng(0).random(matrix.shape[1], np.float32)
    out = np.ones(matrix.shape[0], np.float32)
    transfer.TensorProduct(factors).add(source, out)
    assert_close(out, 1 + matrix @ source, 1e-6)
