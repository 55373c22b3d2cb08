import numpy as np
import pytest
from hypothesis import given

from deformation.plain import quick, random_affine, seeds, shapes, smooth_faces
from napari_massreg import InputError
from napari_massreg.deformation import Deformation, from_faces, inversion


def centres(shape):
    return np.indices(shape, dtype=float).reshape(len(shape), -1).T


def wavy(n):
    """A smooth map with an open border, on the unit square with pixels of 1/n by 2/n, and its gradient."""
    spacing = np.array([1 / n, 2 / n])
    y, x = (np.indices((n, n // 2)) + 0.5) * spacing[:, None, None]
    u = 0.1 * np.array([np.sin(2 * x + y), np.cos(3 * y - x)])
    a, b = 0.1 * np.cos(2 * x + y), 0.1 * np.sin(3 * y - x)
    gradient = np.array([[1 + a, 2 * a], [-3 * b, 1 + b]])
    return Deformation.from_displacement(u / spacing[:, None, None], spacing), gradient


@quick
@given(shapes, seeds)
def test_strain_of_an_affine_map_is_in_physical_units(shape, seed):
    rng, ndim = np.random.default_rng(seed), len(shape)
    shape = tuple(n + 1 for n in shape)
    affine, spacing = random_affine(shape, rng), rng.uniform(0.2, 5, ndim)
    gradient = spacing[:, None] * affine[:-1, :-1] / spacing
    expected = (gradient.T @ gradient - np.eye(ndim)) / 2
    separate = from_faces([0 * u for u in smooth_faces(shape, rng)], spacing, affine=affine)
    for deformation in (separate, Deformation.from_displacement(separate.displacement, spacing)):
        assert deformation.strain.shape == (ndim, ndim, *shape)
        assert not deformation.strain.flags.writeable
        assert abs(np.moveaxis(deformation.strain, (0, 1), (-2, -1)) - expected).max() < 1e-10


def test_a_rotation_of_oblong_pixels_has_no_strain():
    spacing, turn = np.array([3.0, 0.5]), np.array([[0.6, -0.8], [0.8, 0.6]])
    x = np.indices((300, 400)) * spacing[:, None, None]  # several blocks
    u = (np.tensordot(turn, x, 1) - x) / spacing[:, None, None]
    assert abs(Deformation.from_displacement(u, spacing).strain).max() < 1e-10


def test_strain_and_inverse_converge_at_second_order():
    errors = []
    for n in (32, 64):
        deformation, gradient = wavy(n)
        exact = (np.einsum("ki...,kj...->ij...", gradient, gradient) - np.eye(2)[..., None, None]) / 2
        points = np.random.default_rng(0).uniform(0.25, 0.75, (2000, 2)) * deformation.shape
        back = deformation.inverse().to_template(deformation.to_template(points))
        errors.append([abs(deformation.strain - exact)[..., 1:-1, 1:-1].max(), abs(back - points).max() / n])
    assert (np.divide(*errors) > 3.3).all()


@quick
@given(shapes, seeds)
def test_the_inverse_undoes_the_map_at_every_pixel(shape, seed):
    rng = np.random.default_rng(seed)
    affine = random_affine(shape, rng) if seed % 2 else None
    deformation = from_faces(smooth_faces(shape, rng, 0.2), rng.uniform(1, 2), sliding=True, affine=affine)
    if seed % 3 == 0:
        deformation = Deformation.from_displacement(deformation.displacement + 0.7)
    inverse, points = deformation.inverse(), centres(shape)
    assert inverse.spacing == deformation.spacing
    np.testing.assert_allclose(deformation.to_template(inverse.to_template(points)), points, atol=1e-6)


@pytest.mark.parametrize("shape", [(20, 24), (7, 8, 9)])
@pytest.mark.parametrize("sliding", [False, True])
def test_the_inverse_of_a_closed_map_keeps_the_total(shape, sliding, monkeypatch, tmp_path):
    monkeypatch.setattr(inversion, "_POINTS_AT_ONCE", 700)
    rng = np.random.default_rng(1)
    from_faces(smooth_faces(shape, rng, 0.2), None, sliding=sliding).inverse().save(tmp_path / "inverse")
    inverse, image = Deformation.load(tmp_path / "inverse"), rng.random(shape)
    assert not inverse.folded.any()
    assert abs(inverse.displacement).max() > 0.05
    assert inverse.warp(image).sum() == pytest.approx(image.sum(), rel=1e-12)


def test_a_folded_map_has_no_inverse():
    u = np.zeros((2, 1, 6))
    u[1, 0, 2] = 1.5
    with pytest.raises(InputError, match="folds in 2 of its cells"):
        Deformation.from_displacement(u).inverse()
