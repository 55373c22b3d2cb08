from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from files.made import anywhere, blob, moved_by_itk, oblique, saved, wavy
from napari_massreg import InputError
from napari_massreg.deformation import from_faces
from napari_massreg.io import fields, read_deformation
from napari_massreg.io.formats import open_image
from napari_massreg.io.itk_images import geometry_in_itk

SAVED = Path(__file__).parent / "saved"


def exported(folder, deformation, image, name="reference.mha", **settings):
    geometry = geometry_in_itk(open_image(saved(image, folder / name)))
    path = folder / "field.nii.gz"
    return path, fields.write_field(path, deformation, geometry, **settings)


def largest_miss(path, image, deformation):
    points = anywhere(deformation.shape)
    return np.linalg.norm(moved_by_itk(path, image, points) - deformation.to_template(points), axis=1).max()


@pytest.mark.parametrize("name", ["reference.mha", pytest.param("reference.nii.gz", marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", [(13, 18), (6, 7, 9)])
@pytest.mark.parametrize("roughness", [0, 0.15])
def test_itk_moves_any_point_as_we_do(tmp_path, name, shape, roughness):
    deformation, image = wavy(shape, roughness=roughness), oblique(blob(shape))
    path, export = exported(tmp_path, deformation, image, name, accuracy=0.02)
    assert 0.4 * export.largest_error < largest_miss(path, image, deformation) <= export.largest_error + 1e-4
    assert export.largest_error < 0.02


def test_a_gentle_map_stays_on_the_grid_of_the_reference(tmp_path):
    deformation, image = wavy((60, 70), amplitude=0.3), oblique(blob((60, 70)))
    path, export = exported(tmp_path, deformation, image)
    assert (export.refinement, sitk.ReadImage(path).GetSize()) == (1, (70, 60))
    assert largest_miss(path, image, deformation) < 0.02
    np.testing.assert_allclose(read_deformation(path).displacement, deformation.displacement, atol=1e-5)


def test_a_prealignment_is_part_of_the_field(tmp_path):
    faces = [np.zeros((11, 12)), np.zeros((10, 13))]
    deformation = from_faces(faces, None, affine=[[0.8, -0.6, 3], [0.6, 0.8, -2], [0, 0, 1]])
    image = oblique(blob((10, 12)))
    assert largest_miss(exported(tmp_path, deformation, image)[0], image, deformation) < 1e-4


@pytest.mark.parametrize("flat", [0, 1, 2])
def test_a_slice_of_a_volume_gets_a_3d_field(tmp_path, flat):
    deformation, image = wavy((9, 12), roughness=0.1), oblique(np.expand_dims(blob((9, 12)), flat))
    path, _ = exported(tmp_path, deformation, image)
    points = anywhere((9, 12))
    moved = moved_by_itk(path, image, np.insert(points, flat, 0, axis=1))
    assert np.abs(moved - np.insert(deformation.to_template(points), flat, 0, axis=1)).max() < 0.02
    assert read_deformation(path).shape == (9, 12)


@pytest.mark.parametrize("shape", [(13, 18), (6, 7, 9)])
def test_a_refined_field_reads_back_onto_the_reference_with_its_folds(tmp_path, shape):
    deformation = wavy(shape, roughness=0.4)
    path, export = exported(tmp_path, deformation, oblique(blob(shape)), accuracy=0.1)
    back, points = read_deformation(path), anywhere(shape)
    assert export.refinement > 2
    assert deformation.folded.any()
    np.testing.assert_array_equal(back.folded, deformation.folded)
    np.testing.assert_allclose(back.to_template(points), deformation.to_template(points), atol=1e-5)
    np.testing.assert_allclose(back.spacing, [2.1, 1.3, 0.7][-len(shape) :], rtol=1e-5)


@pytest.mark.parametrize(
    ("limit", "samples", "accuracy", "refinement"),
    [
        ("MOST_SAMPLES", 1000, 0.02, 2),
        ("USUAL_SAMPLES", 1000, None, 2),
        ("USUAL_SAMPLES", 100, None, 1),  # fewer than the reference has pixels
        ("USUAL_SAMPLES", 100, 0.02, 16),
    ],
)
def test_the_size_limits_win_and_the_error_is_told(
    tmp_path, monkeypatch, limit, samples, accuracy, refinement
):
    monkeypatch.setattr(fields, limit, samples)
    deformation, image = wavy((13, 18), roughness=0.3), oblique(blob((13, 18)))
    path, export = exported(tmp_path, deformation, image, accuracy=accuracy)
    assert export.refinement == refinement
    assert 0.4 * export.largest_error < largest_miss(path, image, deformation) <= export.largest_error
    centres = np.indices((13, 18)).reshape(2, -1).T.astype(float)
    np.testing.assert_allclose(
        moved_by_itk(path, image, centres), deformation.to_template(centres), atol=1e-4
    )


@pytest.mark.parametrize("name", ["field.nii.gz", "field.mha", "field.nrrd"])
@pytest.mark.parametrize("shape", [(13, 18), (6, 7, 9)])
def test_fields_that_itk_wrote(tmp_path, name, shape):
    image, ndim = oblique(blob(shape)), len(shape)
    matrix = np.eye(ndim) + 0.02 * np.arange(ndim**2).reshape(ndim, ndim)
    transform = sitk.AffineTransform(matrix.ravel().tolist(), [1.0, -2.0, 0.5][:ndim], image.GetOrigin())
    maker = sitk.TransformToDisplacementFieldFilter()
    maker.SetReferenceImage(image)
    path = saved(maker.Execute(transform), tmp_path / name)
    deformation, points = read_deformation(path), anywhere(np.subtract(shape, 1), 50) + 0.5
    np.testing.assert_allclose(deformation.to_template(points), moved_by_itk(path, image, points), atol=1e-4)
    np.testing.assert_allclose(deformation.jacobian, np.linalg.det(matrix), atol=1e-4)


def test_ras_vectors_are_turned_as_itk_turns_them(tmp_path):
    field = nibabel.Nifti1Image(np.ones((5, 6, 7, 1, 3), np.float32) * [1, 2, 3], np.diag([2, 2, 2, 1]))
    field.header.set_intent("displacement vector")
    field.to_filename(path := tmp_path / "field.nii")
    point = np.array([[3.0, 2, 2]])
    expected = moved_by_itk(path, sitk.ReadImage(path), point)
    np.testing.assert_allclose(read_deformation(path).to_template(point), expected)


def niftyreg_field(path, vectors, affine, kind):
    field = nibabel.Nifti1Image(vectors[:, :, :, None].astype(np.float32), affine)
    field.header.set_intent("vector", name="NREG_TRANS")
    field.header["intent_p1"] = kind
    field.to_filename(path)
    return path


@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 6, 1)])
@pytest.mark.parametrize("kind", [0, 1], ids=["positions", "displacements"])
def test_fields_that_niftyreg_wrote(tmp_path, shape, kind):
    affine = np.array([[0, -2, 0, 30], [1.5, 0, 0, -8], [0, 0, 3, 5], [0, 0, 0, 1.0]])
    ndim = 2 + (shape[2] > 1)
    shift, indices = np.array([0.5, -1, 0.25 * (ndim == 3)]), np.moveaxis(np.indices(shape), 0, -1)
    before, after = (nibabel.affines.apply_affine(affine, each) for each in (indices, indices + shift))
    path = niftyreg_field(tmp_path / "a.nii", (after - kind * before)[..., :ndim], affine, kind)
    u = read_deformation(path).displacement
    np.testing.assert_allclose(u.reshape(ndim, -1).T - shift[ndim - 1 :: -1], 0, atol=1e-5)
    with pytest.raises(InputError, match="control points"):
        read_deformation(niftyreg_field(path, after[..., :ndim], affine, 2))


def test_a_field_that_elastix_wrote():
    """make_elastix_field.py wrote it, and let transformix move the pixel centres too."""
    fixed, moved = np.hsplit(np.loadtxt(SAVED / "elastix-points.csv", delimiter=","), 2)
    assert np.abs(moved - fixed).max() > 1
    deformation = read_deformation(SAVED / "elastix-field.nii.gz")
    np.testing.assert_allclose(deformation.to_template(fixed), moved, atol=1e-4)


def test_a_field_of_format_version_1():
    deformation = read_deformation(SAVED / "field-1.nii.gz")
    np.testing.assert_allclose(deformation.displacement, wavy((5, 6)).displacement, atol=1e-6)


def test_a_saved_deformation(tmp_path):
    wavy((5, 6)).save(tmp_path / "a.massreg")
    np.testing.assert_array_equal(read_deformation(tmp_path / "a.massreg").jacobian, wavy((5, 6)).jacobian)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((5, 6, 7)), "not an ITK displacement field"),
        (np.ones((5, 6, 7, 3)), "not an ITK displacement field"),  # FSL's, whose conventions differ
        (np.full((5, 6, 7, 1, 3), np.nan), "NaN"),
        (np.ones((5, 6, 1, 1, 3)), "vectors leave it"),
    ],
)
def test_what_is_no_field_is_refused(tmp_path, values, cause):
    nibabel.Nifti1Image(values, np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match=cause):
        read_deformation(tmp_path / "a.nii")
