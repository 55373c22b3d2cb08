import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from files.made import along_normal, assert_same_place, dicom_slices
from napari_massreg import InputError
from napari_massreg.io.formats import open_image, write_image

VOLUME = np.random.default_rng(0).integers(0, 2000, (6, 7, 8))


def read_by_itk(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)), sitk.sitkFloat64)


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def test_slices_are_sorted_by_position_and_rescaled_one_by_one(tmp_path):
    slopes = np.array([1, 0.5, 2, 1.25, 3, 1])
    dicom_slices(tmp_path, VOLUME[::-1], along_normal(6)[::-1], slopes[::-1].tolist())
    (tmp_path / "notes.txt").write_text("not a slice")
    image, theirs = open_image(tmp_path), read_by_itk(tmp_path)
    np.testing.assert_array_equal(image.read()[0], VOLUME * slopes[:, None, None] - 100)
    place = theirs.TransformIndexToPhysicalPoint((5, 4, 3))
    np.testing.assert_allclose(image.header.geometry.to_world(np.array([3, 4, 5])), place, atol=1e-4)


def test_a_written_series_is_new_and_lies_in_the_same_place(tmp_path):
    source = pydicom.dcmread(dicom_slices(tmp_path / "in", VOLUME, along_normal(6))[0])
    write_image(tmp_path / "out.dcm", open_image(tmp_path / "in").header, lambda t, c, z: VOLUME[z] / 3)
    copy = read_by_itk(tmp_path / "out")
    assert_same_place(copy, read_by_itk(tmp_path / "in"))
    np.testing.assert_allclose(sitk.GetArrayFromImage(copy), VOLUME / 3, atol=0.011)
    written = pydicom.dcmread(tmp_path / "out" / "00001.dcm")
    assert written.PatientID == source.PatientID
    assert written.SeriesInstanceUID != source.SeriesInstanceUID


def test_repeated_positions_are_time(tmp_path):
    dicom_slices(tmp_path, VOLUME, along_normal(3) * 2)
    image = open_image(tmp_path)
    assert image.header.shape == (2, 3, 7, 8)
    np.testing.assert_array_equal(image.read(1)[0], VOLUME[3:] - 100)


def test_a_tilted_gantry_keeps_its_shear(tmp_path):
    positions = [position + np.array([0, 0, k]) for k, position in enumerate(along_normal(6))]
    dicom_slices(tmp_path, VOLUME, positions)
    geometry = open_image(tmp_path).header.geometry
    assert geometry.is_sheared
    np.testing.assert_allclose(geometry.to_world(np.array([5, 0, 0])), positions[5])


@pytest.mark.parametrize(
    ("attributes", "axes", "depth"),
    [
        ({"FrameTime": 40}, "tzyx", 1),
        ({"SpacingBetweenSlices": 3}, "zyx", 3),
        ({"GridFrameOffsetVector": [0, 4, 8, 12, 16, 20]}, "zyx", 4),
        (
            {
                "PerFrameFunctionalGroupsSequence": [
                    item(PlanePositionSequence=[item(ImagePositionPatient=position.tolist())])
                    for position in along_normal(6)
                ]
            },
            "zyx",
            2.5,
        ),
    ],
)
def test_files_of_many_frames(tmp_path, attributes, axes, depth):
    [path] = dicom_slices(tmp_path, [VOLUME], along_normal(1), **attributes)
    image = open_image(path)
    assert (image.header.axes, image.header.geometry.steps[0]) == (axes, pytest.approx(depth))
    frames = [image.read(frame) for frame in range(image.header.frames)]
    np.testing.assert_array_equal(np.reshape(frames, VOLUME.shape), VOLUME - 100)


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_lossless_compression(tmp_path, compressor):
    values = VOLUME.reshape(1, 21, 16).astype(np.uint16)
    sitk.WriteImage(sitk.GetImageFromArray(values), tmp_path / "a.dcm", True, compressor=compressor)
    np.testing.assert_array_equal(open_image(tmp_path / "a.dcm").read(), values)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda paths: paths[2].unlink(), "unevenly spaced"),
        (lambda paths: paths[0].with_name("copy").write_bytes(paths[0].read_bytes()), "repeated file"),
        (lambda paths: paths[-1].write_bytes(paths[-1].read_bytes()[:400]), "truncated"),
        (lambda paths: paths[1].write_bytes(paths[1].read_bytes()[:-20]), "truncated"),
        (lambda paths: dicom_slices(paths[0].parent, VOLUME, along_normal(6)), "2 DICOM series"),
    ],
)
def test_a_spoilt_folder_is_refused(tmp_path, spoil, cause):
    spoil(dicom_slices(tmp_path, VOLUME, along_normal(6)))
    with pytest.raises(InputError, match=cause):
        open_image(tmp_path).read()
