import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_massreg import Deformation, register
from pairs import inverted_simplices


def scene(points):
    """Blobs near the middle of a box 60 units wide, at physical points of shape (..., d)."""
    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(-13, 13, (9, points.shape[-1])), rng.uniform(2, 4, 9)
    return sum(
        np.exp(-np.square(points - c).sum(axis=-1) / (2 * w**2)) for c, w in zip(centres, widths, strict=True)
    )


def moved_pair(shape, matrix, shift):
    """(reference, template, spacing, true displacement)"""
    spacing = 60 / np.array(shape)
    points = (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * spacing - 30
    landed = points @ np.transpose(matrix) + shift
    truth = np.moveaxis((landed - points) / spacing, -1, 0)
    return scene(landed) * np.linalg.det(matrix), scene(points), spacing, truth


def turn(degrees):
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["exact", "motion"])
@pytest.mark.parametrize(
    ("kind", "shape", "matrix", "shift"),
    [
        ("translation", (60, 60), np.eye(2), (5, -4)),
        ("rigid", (48, 90), turn(25), (2, 1)),
        ("rigid", (60, 60), turn(140), (0, 2)),
        ("affine", (60, 64), turn(-15) @ [[1.1, 0.1], [0, 0.9]], (1, 3)),
        ("rigid", (24, 30, 32), Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix(), (1, 2, -1)),
    ],
)
def test_global_motion_is_found_and_costs_no_energy(kind, shape, matrix, shift, preset):
    reference, template, spacing, truth = moved_pair(shape, matrix, shift)
    result = register(reference, template, spacing, prealign=kind, preset=preset)
    assert result.converged
    assert inverted_simplices(result.deformation) == 0
    bright = reference > 0.2
    assert abs(result.deformation.displacement - truth)[:, bright].mean() < 0.1
    assert result.deformation.jacobian[bright].mean() == pytest.approx(np.linalg.det(matrix), abs=0.02)
    assert abs(result.difference).sum() < 0.15 * reference.sum()
    assert result.energy < 1e-3 * 60 ** len(shape)


def test_a_round_object_does_not_spin():
    rows, columns = np.indices((60, 60))
    reference, template = (np.hypot(rows - 29.5, columns - column) < 14 for column in (29.5, 33.5))
    u = register(reference, template, prealign="rigid").deformation.displacement
    assert abs(u[:, reference].T - (0, 4)).max() < 0.5


def test_mass_that_leaves_the_view_is_reported(tmp_path):
    reference, template, spacing, _ = moved_pair((60, 60), np.eye(2), (6, 0))
    result = register(reference + 0.2, template + 0.2, spacing, prealign="translation")
    assert result.mass_outside == pytest.approx(0.2 * 6 * 60 / (template + 0.2).sum(), rel=0.05)
    assert result.warped.sum() == pytest.approx((1 - result.mass_outside) * (template + 0.2).sum(), rel=1e-12)
    assert "out of the field of view" in result.warnings[-1]
    result.deformation.save(tmp_path / "moved.massreg")
    assert np.array_equal(Deformation.load(tmp_path / "moved.massreg").warp(template + 0.2), result.warped)
