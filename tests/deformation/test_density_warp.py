import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given

from deformation.plain import (
    mapped_nodes,
    overlaps,
    quick,
    random_affine,
    rough_faces,
    seeds,
    shapes,
    smooth_faces,
    smooth_maps,
)
from napari_massreg import InputError
from napari_massreg.deformation import Deformation, from_faces, mass_outside
from napari_massreg.deformation.polyhedra import integrate_polyhedra


def weights(deformation):
    """The warp's matrix, with a row for each cell."""
    pixels = np.prod(deformation.shape)
    return deformation.warp(np.eye(pixels).reshape(pixels, *deformation.shape)).reshape(pixels, -1).T


@pytest.mark.parametrize("shape", [(5, 6), (2, 3, 2)])
@pytest.mark.parametrize("sliding", [False, True])
@pytest.mark.parametrize("scale", [None, 0.4, 1.0, 2.3])
def test_weights_are_the_overlaps_of_cells_and_pixels(shape, sliding, scale):
    rng = np.random.default_rng(1)
    faces = rough_faces(shape, rng, 0.12)
    affine = None if scale is None else random_affine(shape, rng) @ np.diag([scale] * len(shape) + [1])
    deformation = from_faces(faces, None, sliding=sliding, affine=affine)
    expected = overlaps(mapped_nodes(faces, sliding, affine), shape)
    assert not deformation.folded.any()
    np.testing.assert_allclose(weights(deformation), expected, rtol=0, atol=1e-13)
    # A pixel of 1e30 must not leak into a cell that does not touch it.
    assert not weights(deformation)[expected == 0].any()


@pytest.mark.parametrize("shape", [(6, 5), (2, 2, 4)])
def test_the_layers_of_a_fold_share_a_pixels_mass(shape):
    faces = rough_faces(shape, np.random.default_rng(2), 1.5)
    signed = overlaps(mapped_nodes(faces), shape)
    assert signed.min() < -0.01
    expected = np.abs(signed) / np.abs(signed).sum(axis=0)
    np.testing.assert_allclose(weights(from_faces(faces, None)), expected, rtol=0, atol=1e-13)


@quick
@given(smooth_maps(), seeds)
def test_smooth_maps_keep_the_total_and_the_sign(deformation, seed):
    rng = np.random.default_rng(seed)
    image = 10 ** rng.uniform(-30, 30, deformation.shape) * rng.integers(2, size=deformation.shape)
    warped = deformation.warp(image)
    assert warped.sum() == pytest.approx(image.sum(), rel=1e-12, abs=0)
    assert warped.min() >= 0


@quick
@given(shapes, seeds)
def test_tangled_maps_keep_the_total_and_the_sign(shape, seed):
    rng = np.random.default_rng(seed)
    faces = rough_faces(shape, rng, 3)
    if seed % 2:  # nodes, edges and faces that lie exactly on the pixels' walls
        faces = [np.round(2 * face) / 2 for face in faces]
    image = rng.random(shape) ** 20
    warped = from_faces(faces, None, sliding=seed % 3 == 0).warp(image)
    assert warped.sum() == pytest.approx(image.sum(), rel=1e-12, abs=0)
    assert warped.min() >= 0


@quick
@given(smooth_maps(affine=True), seeds)
def test_the_warp_is_linear_and_channels_are_independent(deformation, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, *deformation.shape))
    both = deformation.warp([a, b])
    np.testing.assert_array_equal(both[1], deformation.warp(b))
    np.testing.assert_allclose(deformation.warp(2 * a - 3 * b), 2 * both[0] - 3 * both[1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(301, 257), (3, 9001), (31, 29, 37)])
def test_a_constant_becomes_the_jacobian_across_blocks(shape):
    deformation = from_faces(smooth_faces(shape, np.random.default_rng(3), 0.9), None, sliding=True)
    np.testing.assert_allclose(deformation.warp(np.ones(shape)), deformation.jacobian, rtol=1e-11)


@pytest.mark.parametrize("shape", [(7, 9), (4, 5, 6)])
def test_whole_pixel_shifts_move_values_and_report_what_leaves(shape):
    image = np.random.default_rng(4).random(shape)
    u = np.zeros((len(shape), *shape))
    np.testing.assert_allclose(Deformation.from_displacement(u).warp(image), image, rtol=1e-14)
    u[-1] = 2
    shift = Deformation.from_displacement(u)
    np.testing.assert_allclose(shift.warp(image)[..., :-2], image[..., 2:], rtol=1e-14)
    assert not shift.warp(image)[..., -2:].any()
    assert mass_outside(shift, image) == pytest.approx(image[..., :2].sum() / image.sum())


@quick
@given(smooth_maps(affine=True), seeds)
def test_mass_outside_accounts_for_all_that_is_lost(deformation, seed):
    image = np.random.default_rng(seed).random(deformation.shape)
    kept = deformation.warp(image).sum() / image.sum()
    assert kept + mass_outside(deformation, image) == pytest.approx(1, abs=1e-11)


def test_a_mirror_flips_the_image():
    image, u = np.random.default_rng(5).random((6, 7)), np.zeros((2, 6, 7))
    u[1] = 6 - 2 * np.arange(7)
    np.testing.assert_allclose(Deformation.from_displacement(u).warp(image), image[:, ::-1], rtol=1e-14)


@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 3)])
def test_a_map_that_leaves_the_image_far_behind_draws_nothing(shape):
    deformation = Deformation.from_displacement(np.full((len(shape), *shape), -1e11))
    assert not deformation.warp(np.ones(shape)).any()
    assert mass_outside(deformation, np.ones(shape)) == 1


def test_a_large_field_of_noise_is_refused_rather_than_ground_through():
    u = np.random.default_rng(6).uniform(-400, 400, (2, 400, 400))
    with pytest.raises(InputError, match="too tangled"):
        Deformation.from_displacement(u).warp(np.ones((400, 400)))


def test_threads_may_share_a_deformation():
    rng = np.random.default_rng(7)
    deformation, images = from_faces(smooth_faces((200, 200), rng), None), rng.random((4, 200, 200))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(deformation.warp, images)), deformation.warp(images))


def test_the_half_grid_is_never_held_whole(monkeypatch):
    monkeypatch.setattr(
        "napari_massreg.core.compiled.core_count", lambda: 1
    )  # each thread has a block of its own
    shape = (768, 768)
    deformation, image = from_faces(smooth_faces(shape, np.random.default_rng(8)), None), np.ones(shape)
    deformation.warp(image)  # compiling allocates too
    tracemalloc.start()
    try:
        deformation.warp(image)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 32 * image.size  # the half grid alone takes 64 bytes a pixel


@quick
@given(seeds)
def test_a_face_that_a_neighbour_cut_counts_as_the_cells_own(seed):
    rng, shape = np.random.default_rng(seed), (6, 7, 8)
    # Cells of all sizes, some beyond the image and some over blank voxels, with faces on the voxel walls.
    nodes = np.indices([2 * n + 1 for n in shape]) * rng.choice([0.25, 0.5, 1.5]) - 1
    nodes += rng.choice([0, 0.1, 1]) * rng.normal(size=nodes.shape).round(1)
    image = rng.random((1, *shape)) * (rng.random(shape) < rng.choice([0.1, 1]))
    together = np.zeros((1, *shape))
    integrate_polyhedra(nodes, image, together, False)
    for cell in map(tuple, rng.integers(shape, size=(40, 3))):
        own = np.zeros((1, 1, 1, 1))
        integrate_polyhedra(nodes[:, *(slice(2 * c, 2 * c + 3) for c in cell)].copy(), image, own, False)
        assert together[0, *cell] == pytest.approx(own.item(), abs=1e-13)
