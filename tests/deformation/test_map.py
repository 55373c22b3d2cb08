import pickle

import numpy as np
import pytest
from hypothesis import given

from deformation.plain import (
    half_grid,
    mapped_nodes,
    quick,
    random_affine,
    rough_faces,
    seeds,
    shapes,
    simplices,
    smooth_faces,
    smooth_maps,
    volume,
)
from napari_massreg import InputError
from napari_massreg.deformation import (
    Deformation,
    affine_of,
    elastic_displacement,
    from_faces,
    from_nodes,
    node_displacement,
    scaled,
)


def assert_close(actual, expected, tolerance=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@quick
@given(shapes, seeds)
def test_nodes_interpolate_the_faces(shape, seed):
    rng = np.random.default_rng(seed)
    faces, sliding = rough_faces(shape, rng, 1), seed % 2 == 0
    affine = random_affine(shape, rng) if seed % 3 else None
    deformation = from_faces(faces, None, sliding=sliding, affine=affine)
    nodes = mapped_nodes(faces, sliding, affine)
    u = np.moveaxis(nodes - half_grid(shape), -1, 0)
    assert_close(node_displacement(deformation), u)
    assert_close(deformation.displacement, u[:, *[slice(1, None, 2)] * len(shape)])
    assert_close(deformation.to_template(half_grid(shape)), nodes)


@pytest.mark.parametrize("shape", [(7, 8), (3, 4, 3)])
def test_volumes_folds_and_points_follow_the_same_simplices(shape):
    rng = np.random.default_rng(1)
    faces, affine = rough_faces(shape, rng, 0.6), random_affine(shape, rng)
    deformation = from_faces(faces, None, affine=affine)
    volumes, folded, before, after = np.zeros(shape), np.zeros(shape, bool), [], []
    meshes = simplices(mapped_nodes(faces, affine=affine)), simplices(half_grid(shape))
    for (cell, vertices, sign), (_, undeformed, _) in zip(*meshes, strict=True):
        volumes[cell] += sign * volume(vertices)
        folded[cell] |= sign * volume(vertices) <= 0
        mixture = rng.dirichlet(np.ones(len(vertices)))
        before.append(mixture @ undeformed)
        after.append(mixture @ vertices)
    assert (folded & (volumes > 0)).any()  # bow ties, which the volume alone would miss
    assert not folded.all()
    assert_close(deformation.jacobian, volumes)
    np.testing.assert_array_equal(deformation.folded, folded)
    assert_close(deformation.to_template(before), after)


@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 5)])
def test_a_flattened_cell_is_folded(shape):
    u = np.zeros((len(shape), *shape))
    u[-1] = -np.arange(shape[-1])
    assert Deformation.from_displacement(u).folded.all()


@quick
@given(smooth_maps(affine=True), seeds)
def test_points_come_back_inside_and_outside_the_image(deformation, seed):
    shape = deformation.shape
    scattered = np.random.default_rng(seed).uniform(-1, 2, (200, len(shape))) * shape
    points = np.concatenate([scattered, 100 * scattered[:5], half_grid(shape).reshape(-1, len(shape))])
    assert not deformation.folded.any()
    assert_close(deformation.to_reference(deformation.to_template(points)), points, 1e-6)
    assert_close(deformation.to_template(deformation.to_reference(points)), points, 1e-6)


@pytest.mark.parametrize("shape", [(300, 280), (30, 28, 32)])
def test_points_come_back_through_a_strong_swirl(shape):
    x = np.indices(shape) - (np.reshape(shape, (-1, *[1] * len(shape))) - 1) / 2
    angle = 2 * np.exp(-(x**2).sum(axis=0) / (0.25 * shape[0]) ** 2)
    turned = (x[0] + 1j * x[1]) * (np.exp(1j * angle) - 1)
    deformation = Deformation.from_displacement([turned.real, turned.imag, *(0 * x[2:])])
    points = np.random.default_rng(2).uniform(-0.1, 1.1, (5000, len(shape))) * shape
    assert not deformation.folded.any()
    assert_close(deformation.to_reference(deformation.to_template(points)), points, 1e-6)


@quick
@given(shapes, seeds)
def test_a_point_in_a_fold_gets_one_of_its_origins(shape, seed):
    rng = np.random.default_rng(seed)
    deformation = from_faces(rough_faces(shape, rng, 2), None, sliding=seed % 2 == 0)
    points = rng.uniform(-0.2, 1.2, (100, len(shape))) * shape
    assert_close(deformation.to_template(deformation.to_reference(points)), points, 1e-6)


@pytest.mark.parametrize("shape", [(48, 40), (24, 20, 22)])
def test_a_bright_spot_lands_where_its_point_lands(shape):
    rng = np.random.default_rng(3)
    deformation = from_faces(smooth_faces(shape, rng, 0.9), None, affine=random_affine(shape, rng, 0.1))
    spot, template = np.array(shape) // 3, np.zeros(shape)
    template[*spot] = 1
    warped = deformation.warp(template)
    centroid = np.indices(shape).reshape(len(shape), -1) @ warped.ravel() / warped.sum()
    assert np.linalg.norm(centroid - spot) > 0.5
    assert_close(centroid, deformation.to_reference([spot])[0], 0.1)


@pytest.mark.parametrize("shape", [(9, 6), (4, 5, 6)])
def test_an_affine_displacement_stays_affine_up_to_the_walls_and_beyond(shape):
    rng, ndim = np.random.default_rng(4), len(shape)
    matrix = random_affine(shape, rng)
    centres = np.moveaxis(np.indices(shape), 0, -1)
    u = np.moveaxis(centres @ matrix[:-1, :-1].T + matrix[:-1, -1] - centres, -1, 0)
    deformation = Deformation.from_displacement(u)
    points = rng.uniform(-30, 30, (50, ndim))
    moved = points @ matrix[:-1, :-1].T + matrix[:-1, -1]
    np.testing.assert_array_equal(deformation.displacement, u)
    assert_close(deformation.jacobian, np.linalg.det(matrix))
    assert_close(deformation.to_template(points), moved)
    assert_close(deformation.to_reference(moved), points, 1e-6)


@quick
@given(smooth_maps(affine=True))
def test_the_private_views_agree_with_the_map(deformation):
    copy = from_nodes(node_displacement(deformation), deformation.spacing)
    assert_close(copy.jacobian, deformation.jacobian)
    assert_close(scaled(deformation, 0.25).displacement, deformation.displacement / 4)
    centres, matrix = np.indices(deformation.shape), affine_of(deformation)
    moved = np.moveaxis(centres + elastic_displacement(deformation), 0, -1)
    if matrix is not None:
        moved = moved @ matrix[:-1, :-1].T + matrix[:-1, -1]
    assert_close(np.moveaxis(moved, -1, 0), centres + deformation.displacement)


@quick
@given(smooth_maps(affine=True))
def test_a_pickled_deformation_is_the_same_and_read_only(deformation):
    jacobian = deformation.jacobian
    copy = pickle.loads(pickle.dumps(deformation))
    np.testing.assert_array_equal(copy.jacobian, jacobian)
    np.testing.assert_array_equal(node_displacement(copy), node_displacement(deformation))
    assert copy.spacing == deformation.spacing
    assert not any(array.flags.writeable for array in (copy.displacement, copy.jacobian, copy.folded))


def test_later_changes_to_the_input_do_not_reach_the_deformation():
    u = np.zeros((2, 4, 5))
    deformation = Deformation.from_displacement(u)
    u += 1
    assert not deformation.displacement.any()


@pytest.mark.parametrize(("points", "shape"), [([], (0, 2)), (np.empty((0, 2)), (0, 2)), ([1, 2], (2,))])
def test_no_points_and_a_single_point(points, shape):
    deformation = Deformation.from_displacement(np.ones((2, 4, 5)))
    assert deformation.to_template(points).shape == deformation.to_reference(points).shape == shape


STILL = Deformation.from_displacement(np.zeros((2, 4, 5)))
FACES = [np.zeros((5, 5)), np.zeros((4, 6))]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Deformation.from_displacement(np.zeros((4, 5, 2))), "moveaxis"),
        (lambda: Deformation.from_displacement(np.zeros((4, 5))), "np.stack"),
        (lambda: Deformation.from_displacement(np.full((2, 4, 5), np.nan)), "NaN"),
        (lambda: Deformation.from_displacement(np.full((2, 4, 5), 1e30)), "index units"),
        (lambda: Deformation.from_displacement(np.zeros((2, 4, 5)), (1, 0)), "spacing"),
        (lambda: Deformation(np.zeros((2, 4, 5)), (1, 1)), "from_displacement"),
        (lambda: STILL.to_template(np.zeros((2, 3))), r"\(n, 2\)"),
        (lambda: STILL.to_reference([[0, np.inf]]), "infinity"),
        (lambda: STILL.to_reference([[0, 1], [2]]), "cannot be read"),
        (lambda: STILL.warp(np.zeros((5, 4))), "template's grid"),
        (lambda: STILL.warp(np.zeros((4, 5, 3))), "channels first"),
        (lambda: STILL.warp(np.zeros((4, 5), complex)), "np.abs"),
        (lambda: STILL.warp(np.full((4, 5), np.nan)), "NaN"),
        (lambda: STILL.warp(np.zeros((4, 5)), "mass"), "'density'"),
        (lambda: from_faces(FACES[::-1], None), "along its own axis"),
        (lambda: from_faces(FACES, None, affine=np.eye(2)), "homogeneous"),
        (lambda: from_faces(FACES, None, affine=np.diag([1, 0, 1])), "singular"),
        (lambda: from_faces(FACES, None, affine=np.diag([1, -1, 1])), "mirrors"),
        (lambda: from_nodes(np.zeros((2, 4, 5)), None), r"2n \+ 1"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call()
