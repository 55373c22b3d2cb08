import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from files.made import along_normal, assert_same_place, copied, dicom_slices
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


def test_a_dose_is_scaled(tmp_path):
    dicom_slices(tmp_path, VOLUME, along_normal(6), RescaleIntercept=0, DoseGridScaling=0.002)
    np.testing.assert_allclose(open_image(tmp_path).read()[0], 0.002 * VOLUME, rtol=1e-6)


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


def mapping(first=0, last=4095, **attributes):
    mapped = item(LUTLabel="BQML", **attributes)
    mapped.add_new("RealWorldValueFirstValueMapped", "US", first)
    mapped.add_new("RealWorldValueLastValueMapped", "US", last)
    return mapped


def linear(slope, intercept=0.0, **span):
    return mapping(RealWorldValueSlope=slope, RealWorldValueIntercept=intercept, **span)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"RealWorldValueMappingSequence": [linear(0.25, 3)]}, VOLUME / 4 + 3),
        ({"RealWorldValueMappingSequence": [linear(0.25), linear(7)]}, VOLUME / 4),
        (
            {"RealWorldValueMappingSequence": [linear(1, last=999), linear(2, first=1000)]},
            np.where(VOLUME < 1000, VOLUME, 2 * VOLUME),
        ),
        (
            {"RealWorldValueMappingSequence": [mapping(RealWorldValueLUTData=np.sqrt(range(4096)).tolist())]},
            np.sqrt(VOLUME),
        ),
        ({"SharedFunctionalGroupsSequence": [item(RealWorldValueMappingSequence=[linear(0.5)])]}, VOLUME / 2),
        (
            {
                "PerFrameFunctionalGroupsSequence": [
                    item(
                        RealWorldValueMappingSequence=[linear(z + 1.0)],
                        PlanePositionSequence=[item(ImagePositionPatient=position.tolist())],
                    )
                    for z, position in enumerate(along_normal(6))
                ]
            },
            VOLUME * np.arange(1, 7)[:, None, None],
        ),
    ],
)
def test_a_real_world_value_mapping_is_applied_once(tmp_path, attributes, expected):
    [path] = dicom_slices(tmp_path / "in", [VOLUME], along_normal(1), SpacingBetweenSlices=2, **attributes)
    image = open_image(path)
    np.testing.assert_allclose(image, expected)
    assert "rescale ignored" in image.notes[-1]
    copy = open_image(copied(image, tmp_path / "out.dcm").with_suffix(""))
    np.testing.assert_allclose(copy, expected, atol=expected.max() / 60_000)


@pytest.mark.parametrize("slopes", [None, [1, 2, 0.5, 1, 3, 1]])
@pytest.mark.parametrize(
    ("kind", "value", "limit"), [("SS", -2000, None), ("US", 63536, None), ("SS", -1990, -2000)]
)
def test_declared_padding_is_told_from_measured_values(tmp_path, slopes, kind, value, limit):
    padded = VOLUME % 5 == 0
    for path in dicom_slices(tmp_path, np.where(padded, -2000, VOLUME - 900), along_normal(6), slopes):
        dataset = pydicom.dcmread(path)
        dataset.add_new("PixelPaddingValue", kind, value)
        if limit:
            dataset.add_new("PixelPaddingRangeLimit", kind, limit)
        dataset.save_as(path)
    image = open_image(tmp_path)
    (low, high), values = image.header.padding, np.asarray(image)
    np.testing.assert_array_equal((values >= low) & (values <= high), padded)
    assert low == (-6100 if slopes else -2100)


REGION = item(PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3, PhysicalDeltaX=0.03, PhysicalDeltaY=0.02)


@pytest.mark.parametrize(
    ("attributes", "spacing", "unit"),
    [
        ({"ImagerPixelSpacing": [0.2, 0.3]}, (0.2, 0.3), "mm"),
        ({"ImagePlanePixelSpacing": [0.2, 0.3]}, (0.2, 0.3), "mm"),
        ({"NominalScannedPixelSpacing": [0.2, 0.3]}, (0.2, 0.3), "mm"),
        ({"SequenceOfUltrasoundRegions": [REGION]}, (0.2, 0.3), "mm"),
        ({"PixelAspectRatio": [4, 3]}, (4 / 3, 1), None),
    ],
)
def test_pixel_sizes_of_other_modalities(tmp_path, attributes, spacing, unit):
    [path] = dicom_slices(tmp_path, VOLUME[:1], along_normal(1), PixelSpacing=None, **attributes)
    geometry = open_image(path).geometry
    assert (geometry.spacing, geometry.unit) == (pytest.approx(spacing), unit)


@pytest.mark.parametrize(
    ("name", "stamps", "seconds", "note"),
    [
        ("TriggerTime", [0, 40, 80], 0.04, ""),
        ("FrameReferenceTime", [5000, 15000, 25000], 10, ""),
        ("FrameReferenceTime", [5000, 15000, 65000], None, "unevenly"),
        ("AcquisitionTime", ["115959.5", "120001", "120002.5"], 1.5, ""),
        ("EchoTime", [5, 10, 15], None, "echo time"),
    ],
)
def test_the_time_between_frames(tmp_path, name, stamps, seconds, note):
    for number, stamp in enumerate(stamps):
        attributes = {name: stamp, "SeriesInstanceUID": "1.2", "InstanceNumber": number, "RepetitionTime": 3}
        dicom_slices(tmp_path / "in", VOLUME[:2], along_normal(2), **attributes)
    image = open_image(tmp_path / "in")
    assert image.header.seconds_per_frame == (seconds and pytest.approx(seconds))
    assert (note in image.notes[0]) if note else not image.notes
    if seconds:
        copy = open_image(copied(image, tmp_path / "out.dcm").with_suffix(""))
        assert copy.header.seconds_per_frame == pytest.approx(seconds)


def test_gated_spect_is_sorted_by_its_vectors(tmp_path):
    vectors = {"SliceVector": [1, 2, 3, 1, 2, 3], "TimeSlotVector": [2, 2, 2, 1, 1, 1]}
    [path] = dicom_slices(tmp_path, [VOLUME], along_normal(1), SpacingBetweenSlices=-3, **vectors)
    image = open_image(path)
    np.testing.assert_array_equal(image, VOLUME.reshape(2, 3, 7, 8)[::-1, ::-1] - 100)
    np.testing.assert_allclose(image.geometry.to_world(np.array([2, 0, 0])), along_normal(1)[0])


def test_what_itk_decodes_is_mapped_like_the_rest(tmp_path):
    values = VOLUME.reshape(1, 21, 16).astype(np.uint16)
    sitk.WriteImage(sitk.GetImageFromArray(values), tmp_path / "a.dcm", True, compressor="JPEG")
    dataset = pydicom.dcmread(tmp_path / "a.dcm")
    dataset.update({"RescaleSlope": 2, "RescaleIntercept": -5, "PhotometricInterpretation": "MONOCHROME1"})
    dataset.save_as(tmp_path / "a.dcm")
    image = open_image(tmp_path / "a.dcm")
    np.testing.assert_array_equal(image, 2.0 * values - 5)
    assert "MONOCHROME1" in image.notes[0]
