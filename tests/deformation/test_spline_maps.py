"""A deformation that holds a spline's coefficients, and any deformation in a window."""

import pickle
import tracemalloc
import weakref
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given

from deformation.plain import quick, random_spline, seeds, smooth_maps, spline_maps, spline_nodes
from napari_massreg import Deformation, InputError, register
from napari_massreg.deformation import (
    affine_of,
    cells_in,
    coefficients_of,
    displacement_in,
    field,
    from_nodes,
    from_spline,
    has_folds,
    node_displacement,
    source_window,
    strain_in,
    warp_in,
)
from views import views

close = np.testing.assert_allclose


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(field, "_BLOCK_NODES", 500)


def tiles(shape, rng):
    cuts = [np.unique([0, rng.integers(n), n]).tolist() for n in shape]
    return list(product(*([slice(*ends) for ends in pairwise(each)] for each in cuts)))


@quick
@given(spline_maps(size=0.6), seeds)
def test_a_spline_is_the_dense_map_through_its_nodes(spline, seed):
    rng, shape, affine = np.random.default_rng(seed), spline.shape, affine_of(spline)
    if affine is None:
        close(node_displacement(spline), spline_nodes(coefficients_of(spline), shape), atol=1e-12)
    dense = from_nodes(node_displacement(spline), spline.spacing)
    for name in ("displacement", "jacobian", "strain", "folded"):
        close(getattr(spline, name), getattr(dense, name), atol=1e-9)
    image, points = rng.random(shape), rng.random((20, len(shape))) * shape - 0.5
    for kind in ("density", "intensity"):
        close(spline.warp(image, kind), dense.warp(image, kind), atol=1e-9)
    close(spline.to_template(points), dense.to_template(points), atol=1e-10)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("shape", [(40, 33), (9, 12, 10)])
@pytest.mark.parametrize("boundary", ["open", "fixed", "sliding"])
def test_points_return_and_a_closed_border_keeps_the_total(shape, boundary):
    rng = np.random.default_rng(0)
    spline, image = random_spline(shape, rng, 0.2, boundary), rng.random(shape)
    for count in (1, 200):
        points = rng.uniform(-0.3, 1.3, (count, len(shape))) * shape
        close(spline.to_reference(spline.to_template(points)), points, atol=1e-6)
    inverse, inside = spline.inverse(), np.array([shape]) // 2
    close(spline.to_template(inverse.to_template(inside)), inside, atol=1e-6)
    if boundary != "open":
        close([spline.warp(image).sum(), inverse.warp(image).sum()], image.sum(), rtol=1e-12)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("shape", [(24, 20), (8, 8, 8)])
def test_the_coefficients_never_hide_a_fold(shape):
    rng, found = np.random.default_rng(1), []
    for size in np.linspace(0.2, 1.6, 20):
        spline = random_spline(shape, rng, size, knots=4)
        found.append(has_folds(spline))
        assert found[-1] == cells_in(spline, (slice(None),) * len(shape))[1].any()
    assert any(found) != all(found)
    mirror = np.zeros((2, 4, 4))
    mirror[0] = -20.0 * np.arange(4)[:, None]
    assert has_folds(from_spline(mirror, (10, 10)))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("shear", "folds"), [(0.5, False), (3, True)])
def test_a_local_fold_by_shear_alone_is_found(shear, folds):
    coefficients, steps = np.zeros((2, 23, 23)), 5 * shear * np.array([-1.0, 1.0])
    coefficients[0, :, 10:12], coefficients[1, 10:12] = steps, steps[:, None]
    assert has_folds(from_spline(coefficients, (100, 100))) == folds
    coefficients[:], coefficients[0, 5, 5] = 0, 12 * shear
    assert has_folds(from_spline(coefficients, (100, 100))) == folds


@quick
@given(spline_maps(size=1.2) | smooth_maps(affine=True), seeds)
def test_windows_agree_with_the_whole_even_in_folds(deformation, seed):
    rng = np.random.default_rng(seed)
    image = rng.integers(9, size=(2, *deformation.shape))
    image[:, *[0] * len(deformation.shape)] = 0  # so that the whole warp is 0 beyond the template too
    warped = {kind: deformation.warp(image, kind) for kind in ("density", "intensity", "labels")}
    for window in tiles(deformation.shape, rng):
        close(displacement_in(deformation, window), deformation.displacement[:, *window], atol=1e-12)
        close(strain_in(deformation, window), deformation.strain[:, :, *window], atol=1e-12)
        close(cells_in(deformation, window), [deformation.jacobian[window], deformation.folded[window]])
        for kind, whole in warped.items():
            close(warp_in(deformation, image, window, kind), whole[:, *window], atol=1e-10)


def test_a_window_of_a_huge_image_takes_little_memory():
    shape, window = (100_000, 100_000), np.s_[70_000:70_050, 20_000:20_060]
    spline = random_spline(shape, np.random.default_rng(0), knots=2000)
    template, points = np.broadcast_to(1.0, shape), np.array([[70_010.0, 20_020.0], [5.0, 99_000.0]])
    small = random_spline((8, 8), np.random.default_rng(0))
    small.to_reference(small.to_template([[1, 1]])), small.warp(small.jacobian)  # loads the kernels
    tracemalloc.start()
    try:
        close(warp_in(spline, template, window), cells_in(spline, window)[0], rtol=1e-9)
        close(spline.to_reference(spline.to_template(points)), points, atol=1e-6)
        assert tracemalloc.get_traced_memory()[1] < 80e6
    finally:
        tracemalloc.stop()
    assert all(cells.stop - cells.start < 80 for cells in source_window(spline, window))


def test_many_splines_keep_few_dense_maps_alive():
    rng = np.random.default_rng(0)
    splines = [random_spline((60, 60), rng, knots=10) for _ in range(6)]
    maps = [[weakref.ref(getattr(each, name)) for name in ("displacement", "jacobian")] for each in splines]
    assert [[ref() is not None for ref in refs] for refs in maps] == [[False] * 2] * 4 + [[True] * 2] * 2
    assert splines[-1].jacobian is maps[-1][1]()
    saved = pickle.dumps(splines[-1])
    assert len(saved) < 2000
    np.testing.assert_array_equal(pickle.loads(saved).displacement, splines.pop().displacement)
    assert maps[-1][0]() is None


@pytest.mark.parametrize("options", [{}, {"boundary": "sliding", "prealign": "translation"}])
def test_a_tracked_map_takes_under_a_byte_a_pixel(tmp_path, options):
    scene = views((80, 90))
    result = register(*scene.pair, (2, 1.5), preset="track", **options)
    assert scene.error(result) < 0.15
    result.deformation.save(path := tmp_path / "tracked.massreg")
    assert path.stat().st_size < scene.reference.size
    np.testing.assert_array_equal(Deformation.load(path).warp(scene.template), result.warped)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: from_spline(np.zeros((2, 3, 5)), (9, 9)), "at least 4"),
        (lambda: from_spline(np.zeros((2, 5, 5)), (9, 9, 9)), "3 components"),
        (lambda: from_spline(np.full((2, 5, 5), np.nan), (9, 9)), "NaN"),
        (lambda: from_spline(np.ones((2, 5, 5)), (9, 9), boundary="fixed"), "closed"),
        (lambda: from_spline(np.ones((2, 5, 5)), (10**7, 10**7)), "too large"),
        (lambda: strain_in(from_spline(np.ones((2, 5, 5)), (9, 9)), np.s_[::2, :]), "adjacent"),
        (lambda: warp_in(from_spline(np.ones((2, 5, 5)), (9, 9)), np.ones((9, 8)), np.s_[:, :]), "has shape"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
